"""SymPy expressions as the text of a problem file."""

from typing import Any

import sympy
from sympy.printing.str import StrPrinter

from frtcbf.errors import InputError


class _Printer(StrPrinter):
    """SymPy finds these methods by the names of its classes."""

    def _print_Float(self, value: Any) -> str:
        return repr(float(value))

    def _print_Exp1(self, value: Any) -> str:
        return "exp(1)"

    def _print_Abs(self, value: Any) -> str:
        return f"abs({self._print(value.args[0])})"

    def _print_LatticeOp(self, value: Any) -> str:
        return f"{type(value).__name__.lower()}({self.stringify(value.args, ', ')})"


def to_text(expression: Any, key: str) -> str:
    if not isinstance(expression, sympy.Expr | sympy.Rel) or expression.has(sympy.I):
        raise InputError("expected a real SymPy expression or one inequality", key)
    return str(_Printer().doprint(expression))
