"""Square matrices with `model.rows` rows. A smaller one is the top left corner of such."""

from frtcbf.codegen.portable import Reals, Table, reals, sqrt
from frtcbf.shield.core.model import Model


def assign_matrix(model: Model, out: Reals, factor: float, a: Table) -> None:
    for i in range(model.rows * model.rows):
        out[i] = factor * a[i]


def diagonal(model: Model, out: Reals, value: float) -> None:
    for i in range(model.rows * model.rows):
        out[i] = 0.0
    for i in range(model.rows):
        out[i * model.rows + i] = value


def transpose(model: Model, out: Reals, a: Table) -> None:
    for i in range(model.rows):
        for j in range(model.rows):
            out[i * model.rows + j] = a[j * model.rows + i]


def times(model: Model, out: Reals, a: Table, b: Table) -> None:
    """It skips the zeros of a, which are most of a step's entries. `out` may be a."""
    row = reals(model.rows)
    for i in range(model.rows):
        for j in range(model.rows):
            row[j] = 0.0
        for k in range(model.rows):
            factor = a[i * model.rows + k]
            if factor != 0:
                for j in range(model.rows):
                    row[j] += factor * b[k * model.rows + j]
        for j in range(model.rows):
            out[i * model.rows + j] = row[j]


def sandwich(model: Model, out: Reals, a: Table, p: Table) -> None:
    """a p a', exactly symmetric if p is. `out` may be p."""
    half, turned = reals(model.rows * model.rows), reals(model.rows * model.rows)
    times(model, half, a, p)
    transpose(model, turned, half)
    times(model, out, a, turned)
    for i in range(model.rows):
        for j in range(i):
            out[j * model.rows + i] = out[i * model.rows + j]


def cholesky(model: Model, a: Reals, size: int) -> bool:
    """Replace the lower triangle by its factor. False unless it is positive definite."""
    for j in range(size):
        for i in range(j, size):
            rest = a[i * model.rows + j]
            for k in range(j):
                rest -= a[i * model.rows + k] * a[j * model.rows + k]
            if i == j and not (rest > model.tiny and rest < model.largest):
                return False
            a[i * model.rows + j] = sqrt(rest) if i == j else rest / a[j * model.rows + j]
    return True


def solve(model: Model, factor: Table, size: int, x: Reals) -> None:
    """Replace x by the inverse of the factored matrix times x."""
    for i in range(size):
        for k in range(i):
            x[i] -= factor[i * model.rows + k] * x[k]
        x[i] /= factor[i * model.rows + i]
    for back in range(size):
        last = size - 1 - back
        x[last] /= factor[last * model.rows + last]
        for k in range(last):
            x[k] -= factor[last * model.rows + k] * x[last]
