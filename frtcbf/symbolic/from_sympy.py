"""SymPy expressions as the text of a problem file."""

from typing import Any

import sympy
from sympy.printing.str import StrPrinter

from frtcbf.support.errors import InputError


class _Printer(StrPrinter):
    """SymPy finds these methods by the names of its classes."""

    def _print_Float(self, value: Any) -> str:
        return repr(float(value))

    def _print_Exp1(self, value: Any) -> str:
        return "exp(1)"

    def _print_Abs(self, value: Any) -> str:
        return f"abs({self._print(value.args[0])})"

    def _print_And(self, value: Any) -> str:
        return f"({self.stringify(value.args, ' and ')})"

    def _print_Or(self, value: Any) -> str:
        return f"({self.stringify(value.args, ' or ')})"

    def _print_Not(self, value: Any) -> str:
        return f"(not {self._print(value.args[0])})"

    def _print_Piecewise(self, value: Any) -> str:
        *cases, (last, always) = value.args
        if always is not sympy.true:
            raise ValueError("a Piecewise needs a last case whose condition is True")
        tried = (f"{self._print(case)} if {self._print(test)} else " for case, test in cases)
        return f"({''.join(tried)}{self._print(last)})"

    def _print_LatticeOp(self, value: Any) -> str:
        return f"{type(value).__name__.lower()}({self.stringify(value.args, ', ')})"


def to_text(expression: Any, key: str) -> str:
    kinds = sympy.Expr | sympy.Rel | sympy.And | sympy.Or | sympy.Not
    if not isinstance(expression, kinds) or expression.has(sympy.I):
        raise InputError("expected a real SymPy expression, or inequalities", key)
    try:
        return str(_Printer().doprint(expression))
    except ValueError as error:
        raise InputError(str(error), key) from error
