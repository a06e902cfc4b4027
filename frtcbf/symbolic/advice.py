"""What to write in place of something that expressions do not have."""

from collections.abc import Collection

from frtcbf.support.errors import shorten, suggest
from frtcbf.symbolic.functions import ALIASES, FUNCTIONS

DECIMAL_COMMA = "if a comma is meant as a decimal mark, write a point instead"
JOIN_WITH_AND = "join inequalities with 'and' or 'or', or list them one to a line"
NO_INDEX = "states have names, not indices; write the name that system.states gives it"
_RECIPES = "docs/recipes.md shows how"
UNCERTAIN_PARAMETER = (
    f"a parameter is one number; list an uncertain one under system.disturbances ({_RECIPES})"
)
STATE_DEPENDENT_BOUND = (
    "a bound must be constant; give the input the bounds [0, 1], and scale it to the range that "
    f"the state allows under system.definitions ({_RECIPES})"
)
UPDATE_RULE = (
    f"dynamics are derivatives, so convert an update rule, x[k+1] = F(x[k], u[k]) ({_RECIPES})"
)
_TIME = (
    "there is no time; for a motion that repeats, add a periodic clock state whose derivative is "
    f"1, and for any other, bound its effect by a disturbance ({_RECIPES})"
)
_INFINITY = (
    "nothing may be infinite. Give an input its real limits, and a state the range that matters "
    "(with may_leave if it is free); write a one-sided set as an inequality, such as x >= 0 "
    f"({_RECIPES})"
)
_EULER = "write exp(x) for e^x, and exp(1) for e"
_NAMES = {"t": _TIME, "time": _TIME, "e": _EULER, "∞": _INFINITY}
_FORMULAS = {
    "cot": "cos(x)/sin(x)",
    "sec": "1/cos(x)",
    "csc": "1/sin(x)",
    "asinh": "log(x + sqrt(x^2 + 1))",
    "acosh": "log(x + sqrt(x^2 - 1))",
    "atanh": "log((1 + x)/(1 - x))/2",
    "sind": "sin(x*deg)",
    "cosd": "cos(x*deg)",
    "tand": "tan(x*deg)",
    "deg": "30 deg, or x*deg, for an angle in degrees",
    "pow": "x^y",
    "power": "x^y",
    "square": "x^2",
    "norm": "hypot(x, y)",
    "relu": "max(x, 0)",
    "sat": "clip(x, low, high)",
    "sigmoid": "1/(1 + exp(-x))",
    "heaviside": "where(x >= 0, 1, 0)",
    "step": "where(x >= 0, 1, 0)",
    "if": "where(condition, a, b), or a if condition else b",
    "piecewise": "where(condition, a, b), or a if condition else b",
}
_SIGNS = {
    **dict.fromkeys("&|~!", "write 'and', 'or' and 'not' between inequalities"),
    "=": "compare with <=, >=, < or >; write a thin set as a box",
    "[": NO_INDEX,
    "±": UNCERTAIN_PARAMETER,
    "∞": _INFINITY,
    "?": "write where(condition, a, b), or a if condition else b",
    "%": "there is no remainder; list a state that wraps under system.periodic",
}


def for_sign(token: str) -> str:
    return _SIGNS.get(token, "expressions have + - * / ** ( ) and functions")


def for_name(name: str, known: Collection[str]) -> str:
    if name.lower() in ("inf", "infinity", "oo"):
        return _INFINITY
    if name in _NAMES:
        return f"unknown name {name!r}; {_NAMES[name]}"
    return f"unknown name {shorten(name)}; {suggest(name, known)}"


def for_function(name: str) -> str:
    """A near name may be another function, as sinc is beside sin, so few are suggested."""
    plain, spellings = name.lower(), [*FUNCTIONS, "where", *ALIASES]
    start = f"unknown function {shorten(name)}"
    if formula := _FORMULAS.get(plain.replace("arc", "a")):
        return f"{start}; write {formula}"
    swapped = {plain[:i] + plain[i + 1] + plain[i] + plain[i + 2 :] for i in range(len(plain) - 1)}
    shortened = {plain[:i] + plain[i + 1 :] for i in range(len(plain))}
    near = [plain] if plain in spellings else [known for known in spellings if known in swapped]
    if plain in spellings or (len(near) == 1 and shortened.isdisjoint(spellings)):
        return f"{start}; did you mean {near[0]!r}?"
    return f"{start}; write it in terms of: {', '.join([*FUNCTIONS, 'where'])}"
