"""A CasADi function as the definitions and the dynamics of a problem file."""

from collections.abc import Sequence
from typing import Any

from frtcbf.support.errors import InputError

_KEY = "system.dynamics"
_FORMULAS = {
    **{name.upper(): f"{name}({{0}})" for name in ("sin", "cos", "tan", "asin", "acos", "atan")},
    **{name.upper(): f"{name}({{0}})" for name in ("sinh", "cosh", "tanh", "exp", "log", "sqrt")},
    "ASSIGN": "{0}", "NEG": "-{0}", "SQ": "{0}^2", "TWICE": "2*{0}", "INV": "1/{0}",
    "FABS": "abs({0})", "SIGN": "sign({0})",
    "LOG1P": "log(1 + {0})", "EXPM1": "exp({0}) - 1",
    "ADD": "{0} + {1}", "SUB": "{0} - {1}", "MUL": "{0}*{1}", "DIV": "{0}/{1}",
    "POW": "{0}^{1}", "CONSTPOW": "{0}^{1}", "FMIN": "min({0}, {1})", "FMAX": "max({0}, {1})",
    "ATAN2": "atan2({0}, {1})", "HYPOT": "hypot({0}, {1})",
}  # fmt: skip
_CONDITIONS = {"LT": "{0} < {1}", "LE": "{0} <= {1}"}
_LOGIC = {"NOT": "not ({0})", "AND": "({0}) and ({1})", "OR": "({0}) or ({1})"}


def is_casadi(value: Any) -> bool:
    return type(value).__module__.startswith("casadi") and type(value).__name__ == "Function"


def translate(
    function: Any, groups: Sequence[Sequence[str]]
) -> tuple[dict[str, str], dict[str, str]]:
    """`groups` are the states, the controls and the disturbances. Each step is one definition."""
    import casadi

    inputs = [names for names in groups if names]
    given = [size for size in map(function.numel_in, range(function.n_in())) if size]
    if (
        given != list(map(len, inputs))
        or function.n_out() != 1
        or function.numel_out(0) != len(groups[0])
    ):
        raise InputError(
            f"expected a function of vectors of sizes {list(map(len, inputs))}, for the states, "
            f"any controls and any disturbances, which gives one of size {len(groups[0])}",
            _KEY,
        )
    try:
        symbols = [
            casadi.SX.sym("x", function.sparsity_in(k).size1(), function.sparsity_in(k).size2())
            for k in range(function.n_in())
        ]
        flat = [casadi.vertcat(*map(casadi.vec, symbols))]
        function = casadi.Function(
            "f", flat, [casadi.densify(casadi.vec(function.call(symbols)[0]))]
        )
    except RuntimeError as error:
        raise InputError(
            "it cannot be written in SX symbols; build it from those alone", _KEY
        ) from error
    names = {getattr(casadi, name): name[3:] for name in dir(casadi) if name.startswith("OP_")}
    variables, prefix = [name for group in inputs for name in group], "_casadi"
    definitions, dynamics = dict[str, str](), dict[str, str]()
    values, conditions = dict[int, str](), dict[str, str]()  # by register; by definition
    for step in range(function.n_instructions()):
        kind, reads = names[function.instruction_id(step)], function.instruction_input(step)
        (*_, target), name = function.instruction_output(step), f"{prefix}{len(definitions)}"
        if kind == "OUTPUT":
            dynamics[groups[0][target]] = values[reads[0]]
        elif kind in ("INPUT", "CONST"):
            values[target] = (
                variables[reads[1]]
                if kind == "INPUT"
                else f"({function.instruction_constant(step)!r})"
            )
        else:
            definitions[name] = _formula(kind, [values[each] for each in reads], name, conditions)
            values[target] = name
    return definitions, dynamics


def _formula(kind: str, parts: list[str], name: str, conditions: dict[str, str]) -> str:
    """A truth is 1 or 0 in CasADi. `conditions` keeps its text, for those that choose by it."""
    if kind in _FORMULAS:
        return _FORMULAS[kind].format(*parts)
    tests = [conditions.get(part, f"abs({part}) > 0") for part in parts]
    if kind == "IF_ELSE_ZERO":
        return f"{parts[1]} if {tests[0]} else 0"
    if kind not in _CONDITIONS | _LOGIC:
        raise InputError(
            f"it uses CasADi's {kind.lower()}, which cannot be proved; write it another way", _KEY
        )
    conditions[name] = (
        _CONDITIONS[kind].format(*parts) if kind in _CONDITIONS else _LOGIC[kind].format(*tests)
    )
    return f"1 if {conditions[name]} else 0"
