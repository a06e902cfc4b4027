"""Square matrices with `model.rows` rows. A smaller one is the top left corner of such."""

from frtcbf.codegen.portable import Reals, Table, reals, scratch, sqrt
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


class Sparse:
    """The entries of a matrix that are not 0, row after row. Most of a step's are 0."""

    def __init__(self, model: Model) -> None:
        self.entries = reals(model.rows * model.rows)
        self.columns = [0] * (model.rows * model.rows)
        self.starts = [0] * (model.rows + 1)


def gather(model: Model, out: Sparse, a: Table) -> None:
    count = 0
    for i in range(model.rows):
        out.starts[i] = count
        for k in range(model.rows):
            out.entries[count], out.columns[count] = a[i * model.rows + k], k
            count += a[i * model.rows + k] != 0
    out.starts[model.rows] = count


def apply(model: Model, out: Reals, a: Sparse, b: Table) -> None:
    row = reals(model.rows)
    for i in range(model.rows):
        for j in range(model.rows):
            row[j] = 0.0
        for at in range(a.starts[i], a.starts[i + 1]):
            factor, first = a.entries[at], a.columns[at] * model.rows
            for j in range(model.rows):
                row[j] += factor * b[first + j]
        for j in range(model.rows):
            out[i * model.rows + j] = row[j]


def times(model: Model, out: Reals, a: Table, b: Table) -> None:
    """`out` may be a."""
    sparse = Sparse(model)
    gather(model, sparse, a)
    apply(model, out, sparse, b)


def sandwich(model: Model, out: Reals, a: Sparse, p: Table) -> None:
    """a p a', exactly symmetric. `out` may be p."""
    half, turned = scratch(model.rows * model.rows), scratch(model.rows * model.rows)
    apply(model, half, a, p)
    transpose(model, turned, half)
    apply(model, half, a, turned)
    transpose(model, turned, half)
    for i in range(model.rows * model.rows):
        out[i] = (half[i] + turned[i]) / 2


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
