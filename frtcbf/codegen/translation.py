"""From functions in the Python of `portable.py` to C99 that has no heap."""

import ast
import enum
import inspect
import textwrap
from collections.abc import Callable
from functools import cache
from typing import Any

from frtcbf.codegen.c_writer import table

MODEL = "model"
_TYPES = {
    "float": "double",
    "int": "int",
    "bool": "int",
    "None": "void",
    "Reals": "double *",
    "Table": "const double *",
    "Integers": "const int *",
}
_LIBM = {
    name: name for name in ("sin", "cos", "asin", "atan", "tanh", "exp", "log", "sqrt", "fmod")
}
_LIBM["power"] = "pow"
_SIGNS = {
    ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.FloorDiv: "/", ast.Mod: "%",
    ast.RShift: ">>", ast.LShift: "<<", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=",
    ast.Eq: "==", ast.NotEq: "!=", ast.And: "&&", ast.Or: "||", ast.USub: "-", ast.Not: "!",
}  # fmt: skip
# As Python's, they give the first unless the second is surely beyond it.
_EXTREMES = "static inline {0} {1}({0} a, {0} b) {{ return b {2} a ? b : a; }}"
_FRAME = 256  # bytes for a function's scalars and saved registers; all of them also cover libm

Typed = tuple[str, str]  # C text, and its C type


@cache
def _parsed(function: Callable[..., Any]) -> ast.FunctionDef:
    (tree,) = ast.parse(textwrap.dedent(inspect.getsource(function))).body
    assert isinstance(tree, ast.FunctionDef)
    return tree


def _numbers_in(value: Any) -> int:
    if isinstance(value, list):
        return len(value) * _numbers_in(value[0]) if value else 0
    return 1 if isinstance(value, int | float) else sum(map(_numbers_in, vars(value).values()))


class Translation:
    """Each name gets the prefix. Only what the given functions reach is written."""

    def __init__(self, model: Any, prefix: str) -> None:
        self.model, self.prefix = model, prefix
        self.constants: dict[str, str] = {}
        self.structures: dict[str, str] = {}
        self.fields: dict[str, dict[str, str]] = {}
        self.functions: dict[str, str] = {}
        self.origins: dict[str, Callable[..., Any]] = {}
        self.local_numbers: dict[str, int] = {}  # by function, in its arrays and objects

    def source(self) -> str:
        tables = [text for text in self.constants.values() if text.startswith("static")]
        integers = [text for text in self.constants.values() if text not in tables]
        parts = ["#include <string.h>", "\n".join(["enum {", *integers, "};", *tables])]
        parts += self.structures.values()
        return "\n\n".join([*parts, *self.functions.values()]) + "\n"

    def constant(self, name: str, value: Any) -> Typed:
        name = f"{self.prefix}_{name}".upper()
        if isinstance(value, int):
            text, kind = f"    {name} = {int(value)},", "int"
        elif isinstance(value, float):
            text, kind = f"static const double {name} = {value!r};", "double"
        elif value and all(isinstance(entry, int) for entry in value):
            entries = textwrap.fill(", ".join(str(int(entry)) for entry in value), 96)
            text, kind = f"static const int {name}[] = {{{entries}}};", "const int *"
        else:
            text, kind = f"static const double {name}[] = {table(value)};", "const double *"
        assert self.constants.setdefault(name, text) == text, f"{name} has two meanings"
        return name, kind

    def structure(self, kind: type) -> str:
        """The type of a pointer to it. Its members are read off an instance."""
        name = f"struct {self.prefix}_{kind.__name__.lower()}"
        if f"{name} *" not in self.fields:
            members = self.members(kind)
            self.structures[name] = f"{name} {{\n{members}}};"
        return f"{name} *"

    def members(self, kind: type) -> str:
        lines, types = [], {}
        for name, value in vars(kind(self.model)).items():
            entry = value[0] if isinstance(value, list) else value
            if isinstance(entry, int | float):
                plain = "double" if isinstance(entry, float) else "int"
            else:
                plain = self.structure(type(entry)).removesuffix(" *")
                value = value if isinstance(value, list) else [value]
            is_array = isinstance(value, list)
            types[name] = plain + " *" * is_array
            lines.append(f"    {plain} {name}{f'[{len(value)}]' if is_array else ''};\n")
        self.fields[f"struct {self.prefix}_{kind.__name__.lower()} *"] = types
        return "".join(lines)

    def function(self, function: Callable[..., Any]) -> Typed:
        """Its name in C, and the type of its result."""
        name, writer = f"{self.prefix}_{function.__name__.lstrip('_')}", _Function(self, function)
        assert self.origins.setdefault(name, function) is function, f"{name} has two meanings"
        if name not in self.functions:
            self.functions[name] = writer.text(name)
            self.local_numbers[name] = writer.numbers
        return name, writer.type_of(writer.tree.returns)

    def bytes_of(self, kind: type, width: int) -> int:
        """A bound, since an int is counted as a real, which covers any padding."""
        return width * _numbers_in(kind(self.model))

    def stack_bytes(self, width: int) -> int:
        """A bound for the functions so far. None is recursive, so their frames' sum is one."""
        frames = width * sum(self.local_numbers.values()) + _FRAME * len(self.functions)
        return -(-frames // 1024) * 1024

    def extreme(self, which: str, kind: str) -> str:
        name = f"{self.prefix}_{which}{'_int' * (kind == 'int')}"
        self.functions.setdefault(name, _EXTREMES.format(kind, name, "<>"[which == "max"]))
        return name


class _Function:
    def __init__(self, whole: Translation, function: Callable[..., Any]) -> None:
        self.whole, self.tree, self.scope = whole, _parsed(function), function.__globals__
        self.types: dict[str, str] = {}
        self.declared: list[str] = []
        self.used: set[str] = set()
        self.depth = 0  # of braces
        self.numbers = 0  # in its arrays and objects

    def text(self, name: str) -> str:
        for argument in self.tree.args.args:
            if argument.arg != MODEL:
                self.types[argument.arg] = self.type_of(argument.annotation)
        given = list(self.types)
        parameters = ", ".join(_declaration(self.types[each], each) for each in given)
        comment = ast.get_docstring(self.tree)
        body = self.block(self.tree.body[bool(comment) :])
        # A branch that the model rules out may have been the only one to use a parameter.
        unused = [f"(void){each};" for each in given if each not in self.used]
        lines = [f"    {line}" for line in (*self.declared, *unused, *body)]
        head = f"static {self.type_of(self.tree.returns)} {name}({parameters or 'void'})"
        about = [f"/* {comment} */".replace("\n", "\n * ")] if comment else []
        return "\n".join([*about, head, "{", *lines, "}"])

    def type_of(self, annotation: Any) -> str:
        name = ast.unparse(annotation).removeprefix("list[").removesuffix("]")
        return _TYPES.get(name) or self.whole.structure(self.scope[name])

    def block(self, statements: list[ast.stmt]) -> list[str]:
        lines: list[str] = []
        for statement in statements:
            lines += self.statement(statement)
            if lines and lines[-1].startswith("return"):  # the model may have ruled out the rest
                break
        return lines

    def braces(self, head: str, statements: list[ast.stmt]) -> list[str]:
        self.depth += 1
        lines = self.block(statements)
        self.depth -= 1
        return [f"{head} {{", *(f"    {line}" for line in lines), "}"]

    def statement(self, node: ast.stmt) -> list[str]:
        match node:
            case ast.Assign([ast.Tuple(targets)], ast.Tuple(values)):
                for index, target in enumerate(targets):
                    later = (ast.unparse(n) for v in values[index + 1 :] for n in ast.walk(v))
                    assert ast.unparse(target) not in later, "C assigns one after the other"
                return [
                    line
                    for pair in zip(targets, values, strict=True)
                    for line in self.assign(*pair)
                ]
            case ast.Assign([target], value):
                return self.assign(target, value)
            case ast.AugAssign(target, operator, value):
                return [f"{self.plain(target)} {_SIGNS[type(operator)]}= {self.plain(value)};"]
            case ast.If(ast.Attribute(ast.Name("model"), flag), chosen, other):
                return self.block(chosen if getattr(self.whole.model, flag) else other)
            case ast.If(test, chosen, other):
                lines = self.braces(f"if ({self.plain(test)})", chosen)
                if len(other) == 1 and isinstance(other[0], ast.If):
                    first, *rest = self.statement(other[0])
                    return [*lines[:-1], f"}} else {first}", *rest]
                return [*lines[:-1], *self.braces("} else", other)] if other else lines
            case ast.For(ast.Name(name), ast.Call(ast.Name("range"), bounds), body, []):
                start, end = ["0", *(self.expression(bound)[0] for bound in bounds)][-2:]
                assert name not in self.types, f"in C, the loop would hide {name}"
                self.types[name] = "int"
                lines = self.braces(f"for (int {name} = {start}; {name} < {end}; ++{name})", body)
                del self.types[name]
                return lines
            case ast.Return(None) | ast.Break() | ast.Continue():
                return [f"{ast.unparse(node)};"]
            case ast.Return(ast.expr() as value):
                return [f"return {self.plain(value)};"]
            case ast.Expr(ast.Call(ast.Name("renew"), [_, made])):
                return [f"memset({self.plain(made)}, 0, sizeof *{self.plain(made)});"]
            case ast.Expr(ast.Call() as call):
                return [f"{self.plain(call)};"]
        raise NotImplementedError(f"no C for {ast.unparse(node)}")

    def assign(self, target: ast.expr, value: ast.expr) -> list[str]:
        if isinstance(target, ast.Name) and (made := self.storage(value)):
            assert not self.depth, f"{target.id} would be made once in C, so make it at the top"
            kind, count = made
            self.types[target.id] = kind
            self.numbers += self.numbers_made(value)
            self.declared.append(f"{kind.removesuffix(' *')} {target.id}[{count}];")
            is_zeroed = not ast.unparse(value).startswith("scratch(")
            return [f"memset({target.id}, 0, sizeof {target.id});"] * is_zeroed
        text, kind = self.expression(value)
        if isinstance(target, ast.Name) and target.id not in self.types:
            self.types[target.id] = kind
            self.declared.append(f"{_declaration(kind, target.id)} = 0;")
        name, known = self.expression(target)
        assert known == kind, f"{name} is {known}, and cannot take {ast.unparse(value)}"
        return [f"{name} = {_bare(text)};"]

    def storage(self, value: ast.expr) -> Typed | None:
        """The type and the length of what is made. An object is an array of one, so a pointer."""
        match value:
            case ast.Call(ast.Name("reals" | "scratch"), [count]):
                return "double *", self.plain(count)
            case ast.Call(ast.Name(name)) if isinstance(self.scope.get(name), type):
                return self.whole.structure(self.scope[name]), "1"
            case ast.ListComp(entry, [ast.comprehension(iter=ast.Call(args=[count]))]):
                made = self.storage(entry)
                return made and (made[0], self.plain(count))
        return None

    def numbers_made(self, value: ast.expr) -> int:
        """By making it in Python. Its sizes are constants of the model, as C needs them to be."""
        code = compile(ast.Expression(value), "<translation>", "eval")
        return _numbers_in(eval(code, self.scope | {MODEL: self.whole.model}))

    def plain(self, node: ast.expr) -> str:
        return _bare(self.expression(node)[0])

    def expression(self, node: ast.expr) -> Typed:
        match node:
            case ast.Constant(int() as value):
                return str(int(value)), "int"
            case ast.Constant(float() as value):
                return repr(value), "double"
            case ast.Name("INFINITY" | "NAN" as name):
                return name, "double"
            case ast.Name(name) if name in self.types:
                self.used.add(name)
                return name, self.types[name]
            case ast.Name(name):
                return self.whole.constant(name.lstrip("_"), self.scope[name])
            case ast.Attribute(ast.Name("model"), name):
                return self.whole.constant(name, getattr(self.whole.model, name))
            case ast.Attribute(ast.Name(group), name) if isinstance(
                self.scope.get(group), enum.EnumType
            ):
                return self.whole.constant(f"{group}_{name}", self.scope[group][name])
            case ast.Attribute(owner, name):
                text, kind = self.expression(owner)
                return f"{text}->{name}", self.whole.fields[kind][name]
            case ast.Subscript(array, ast.Slice(ast.expr() as start, None, None)):
                text, kind = self.expression(array)
                return f"({text} + {self.expression(start)[0]})", "const " + kind.removeprefix(
                    "const "
                )
            case ast.Subscript(array, index):
                text, kind = self.expression(array)
                if kind.startswith("struct"):
                    return f"({text} + {self.expression(index)[0]})", kind
                return f"{text}[{self.plain(index)}]", kind.removeprefix("const ").removesuffix(
                    " *"
                )
            case ast.UnaryOp(operator, operand):
                text, kind = self.expression(operand)
                return f"({_SIGNS[type(operator)]}{text})", kind
            case ast.BinOp(left, operator, right):
                (first, second), kind = self.alike([left, right])
                assert kind == "double" or not isinstance(operator, ast.Div), "C would truncate"
                return f"({first} {_SIGNS[type(operator)]} {second})", kind
            case ast.BoolOp(operator, parts):
                return f"({f' {_SIGNS[type(operator)]} '.join(self.alike(parts)[0])})", "int"
            case ast.Compare(left, [operator], [right]):
                return (
                    f"({f' {_SIGNS[type(operator)]} '.join(self.alike([left, right])[0])})",
                    "int",
                )
            case ast.IfExp(test, chosen, other):
                (first, second), kind = self.alike([chosen, other])
                return f"({self.expression(test)[0]} ? {first} : {second})", kind
            case ast.Call(ast.Name(name), arguments, []):
                return self.call(name, self.scope.get(name), arguments)
            case ast.Call(ast.Attribute(ast.Name(module), name), arguments, []):
                return self.call(name, getattr(self.scope[module], name), arguments)
        raise NotImplementedError(f"no C for {ast.unparse(node)}")

    def alike(self, nodes: list[ast.expr]) -> tuple[list[str], str]:
        texts, kinds = zip(*map(self.expression, nodes), strict=True)
        return list(texts), "double" if "double" in kinds else kinds[0]

    def call(self, name: str, function: Any, arguments: list[ast.expr]) -> Typed:
        texts, kind = self.alike([each for each in arguments if ast.unparse(each) != MODEL])
        if name in ("min", "max"):
            name = self.whole.extreme(name, kind)
        elif name == "isfinite":
            return f"(isfinite({_bare(texts[0])}) != 0)", "int"
        elif name == "abs" or name in _LIBM:
            name, kind = _LIBM.get(name, "fabs"), "double"
        else:
            name, kind = self.whole.function(function)
        return f"{name}({', '.join(map(_bare, texts))})", kind


def _declaration(kind: str, name: str) -> str:
    return kind + name if kind.endswith("*") else f"{kind} {name}"


def _bare(text: str) -> str:
    """Without brackets around the whole of it."""
    depth = 0
    for place, letter in enumerate(text):
        depth += (letter == "(") - (letter == ")")
        if not depth:
            return text[1:-1] if letter == ")" and place == len(text) - 1 else text
    return text
