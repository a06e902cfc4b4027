"""Portable Python and its C must agree, where the two languages read the same text differently."""

import itertools
from types import SimpleNamespace

from frtcbf.codegen.compiler import build_library
from frtcbf.codegen.translation import Translation

FEW = 2


def brackets(a: int, b: int) -> int:
    total = 0
    for i in range(1 if a > 1 else 0, a if b > 0 else FEW):
        total += 1 + i
    for i in range(1 << a):
        total += (i >> 1) % 2 - (a - b)
    return -total if not (a > 2 and b > 0) or a == b else total


def test_c_keeps_pythons_precedence():
    translation = Translation(SimpleNamespace(), "own")
    name = translation.function(brackets)[0]
    source = translation.source() + f"int run(int a, int b) {{ return {name}(a, b); }}"
    library = build_library({"brackets.c": source}, [])
    for pair in itertools.product(range(5), repeat=2):
        assert library.run(*pair) == brackets(*pair)
