"""What a tube does to its sets. Each result holds the exact one, whatever was rounded.

A linear map moves generators and ellipsoids exactly, so nothing wraps. New errors come as
generators, and join an ellipsoid once they are old. That keeps the work of a step constant. Each
group of coupled states has its own ellipsoid, since one around them all would be twice as wide.
"""

from frtcbf.codegen.portable import Reals, Table, reals, sqrt
from frtcbf.shield.core.model import Model
from frtcbf.shield.core.tubes.matrices import assign_matrix, cholesky, diagonal, sandwich, solve
from frtcbf.shield.core.zonotopes import Zonotope

_LEAST_SHARE = 1e-4


def empty(model: Model, out: Zonotope, center: Table) -> None:
    """A single point."""
    for i in range(model.rows):
        out.center[i], out.box[i] = center[i], 0.0
    for group in range(model.groups):
        diagonal(model, out.parts[group].shape, 0.0)
    for i in range(model.rows * model.columns):
        out.generators[i] = 0.0


def _linear_reach(model: Model, states: Zonotope, row: int) -> float:
    """Of the generators; in lanes, which a compiler can add side by side."""
    lanes = reals(4)
    for j in range(model.columns // 4):
        for lane in range(4):
            lanes[lane] += abs(states.generators[row * model.columns + 4 * j + lane])
    return (lanes[0] + lanes[1]) + (lanes[2] + lanes[3])


def row_reach(model: Model, states: Zonotope, row: int) -> float:
    total = _linear_reach(model, states, row) + states.box[row]
    for group in range(model.groups):
        total += sqrt(states.parts[group].shape[row * model.rows + row])
    return total * (1 + model.set_rounding)


def _map_ellipsoid(model: Model, shape: Reals, matrix: Table, sizes: Table) -> None:
    """`sizes` is the transpose of the matrix, without its signs."""
    size = reals(model.rows)
    for k in range(model.rows):
        deviation = sqrt(shape[k * model.rows + k])
        for i in range(model.rows):
            size[i] += sizes[k * model.rows + i] * deviation
    sandwich(model, shape, matrix, shape)
    for i in range(model.rows):
        shape[i * model.rows + i] += (
            model.rows * model.set_rounding * size[i] * size[i] + model.tiny
        )


def transform(model: Model, states: Zonotope, matrix: Table) -> None:
    """All but the centre. A rounded sum is off by a share of the sum of its terms' sizes."""
    before, row = reals(model.rows * model.columns), reals(model.columns)
    box, sizes = reals(model.rows), reals(model.rows * model.rows)
    for i in range(model.rows * model.columns):
        before[i] = states.generators[i]
    for i in range(model.rows):
        box[i] = states.box[i] + model.set_rounding * (
            states.box[i] + _linear_reach(model, states, i)
        )
    for i in range(model.rows):
        states.box[i] = model.tiny
        for j in range(model.columns):
            row[j] = 0.0
        for k in range(model.rows):
            factor = matrix[i * model.rows + k]
            if factor != 0:
                sizes[k * model.rows + i] = abs(factor)
                states.box[i] += abs(factor) * box[k]
                for j in range(model.columns):
                    row[j] += factor * before[k * model.columns + j]
        for j in range(model.columns):
            states.generators[i * model.columns + j] = row[j]
    for group in range(model.groups):
        _map_ellipsoid(model, states.parts[group].shape, matrix, sizes)


def _add_segment(model: Model, total: Reals, segment: Table, metric: Table) -> float:
    """Add g g' over the length of g, and give that length. Any length above 0 would be sound."""
    pulled = reals(model.rows)
    square = 0.0
    for i in range(model.carried):
        if segment[i] != 0:
            for k in range(model.rows):
                pulled[k] += segment[i] * metric[i * model.rows + k]
    for i in range(model.carried):
        square += pulled[i] * segment[i]
    length = sqrt(abs(square) + model.tiny)
    for k in range(model.rows):
        pulled[k] = segment[k] / sqrt(length)
    for i in range(model.carried):
        for k in range(model.rows):
            total[i * model.rows + k] += pulled[i] * pulled[k]
    return length


def absorb(model: Model, states: Zonotope, metric: Table, share: float) -> None:
    """Move the box and the oldest generators into the ellipsoids, in the rows that outlast a call."""
    for group in range(model.groups):
        _absorb_into(model, states, group, metric, share)


def _absorb_into(model: Model, states: Zonotope, group: int, metric: Table, share: float) -> None:
    """For any weights that add up to 1, a sum of ellipsoids lies in that whose shape is the sum of
    theirs, each over its weight. `share` is the weight of all that is new; with 0, it is chosen so
    that the result is smallest by `metric`.
    """
    added, segment, costs = reals(model.rows * model.rows), reals(model.rows), reals(model.rows)
    shape, lengths = states.parts[group].shape, model.tiny
    for column in range(model.block):
        if model.group_of[column] == group:
            for i in range(model.carried):
                segment[i] = states.generators[i * model.columns + model.young + column]
                states.generators[i * model.columns + model.young + column] = 0.0
            lengths += _add_segment(model, added, segment, metric)
    for i in range(model.carried):
        if (model.group_of[i] if i < model.states else 0) == group:
            side = states.box[i]
            length = sqrt(abs(metric[i * model.rows + i]) * side * side + model.tiny)
            added[i * model.rows + i] += side * (side / length)
            lengths, states.box[i] = lengths + length, 0.0
    if not share > 0:
        square = 0.0
        for i in range(model.carried):
            for k in range(model.carried):
                costs[k] += metric[i * model.rows + k] * shape[i * model.rows + k]
        for k in range(model.carried):
            square += costs[k]
        share = lengths / (lengths + sqrt(abs(square)))
    share = min(max(share, _LEAST_SHARE), 1 - _LEAST_SHARE)
    old, new = (1 + model.set_rounding) / (1 - share), (1 + model.set_rounding) * lengths / share
    for i in range(model.carried * model.rows):
        shape[i] = old * shape[i] + new * added[i]
    for i in range(model.carried):
        shape[i * model.rows + i] *= 1 + model.rows * model.set_rounding
        shape[i * model.rows + i] += (1 + new) * model.tiny


def age(model: Model, states: Zonotope) -> None:
    """After `absorb`, free the first generators for the errors of a new call."""
    row = reals(model.columns)
    for i in range(model.rows):
        for j in range(model.young):
            row[j + model.block] = states.generators[i * model.columns + j]
        for j in range(model.columns):
            states.generators[i * model.columns + j] = row[j]


def align(model: Model, states: Zonotope, others: Table, metric: Table) -> None:
    """Replace the young generators by others. What those cannot reach goes into the box."""
    along, square = reals(model.columns), reals(model.columns)
    for i in range(model.carried):
        weight = metric[i * model.rows + i]
        for j in range(model.young):
            other = others[i * model.columns + j]
            along[j] += weight * other * states.generators[i * model.columns + j]
            square[j] += weight * other * other
    for j in range(model.young):
        along[j] = min(max(along[j] / (abs(square[j]) + model.tiny), -1.0), 1.0)
    for i in range(model.carried):
        missed = 0.0
        for j in range(model.young):
            own, other = states.generators[i * model.columns + j], others[i * model.columns + j]
            missed += abs(own - along[j] * other) + model.rounding * abs(other)
            states.generators[i * model.columns + j] = other
        states.box[i] = (states.box[i] + missed) * (1 + model.set_rounding)


def assign_set(model: Model, out: Zonotope, other: Zonotope) -> None:
    for i in range(model.rows):
        out.center[i], out.box[i] = other.center[i], other.box[i]
    for group in range(model.groups):
        assign_matrix(model, out.parts[group].shape, 1.0, other.parts[group].shape)
    for i in range(model.rows * model.columns):
        out.generators[i] = other.generators[i]


def _length_in(model: Model, shape: Table, offset: Table, pulled: Reals) -> float:
    """About how far out the offset lies, with 1 on the surface; and the shape's inverse times it."""
    factor = reals(model.rows * model.rows)
    assign_matrix(model, factor, 1.0, shape)
    if not cholesky(model, factor, model.carried):
        return model.largest
    for i in range(model.carried):
        pulled[i] = offset[i]
    solve(model, factor, model.carried, pulled)
    square = 0.0
    for i in range(model.carried):
        square += pulled[i] * offset[i]
    return sqrt(square)


def lies_in(model: Model, states: Zonotope, off: Table, end: Zonotope, metric: Table) -> bool:
    """Whether a set, which this spoils, lies in another that is `off` away and has no box.

    The offset is shared out among the ellipsoids.
    """
    whole, pulled = reals(model.rows * model.rows), reals(model.rows)
    shares = reals(model.groups * model.rows)
    for group in range(model.groups):
        for i in range(model.rows * model.rows):
            whole[i] += end.parts[group].shape[i]
    if not _length_in(model, whole, off, pulled) < sqrt(model.groups):
        return False
    for i in range(model.carried):
        left, size = off[i], abs(off[i])
        for group in range(model.groups):
            for k in range(model.carried):
                shares[group * model.rows + i] += (
                    end.parts[group].shape[i * model.rows + k] * pulled[k]
                )
            left -= shares[group * model.rows + i]
            size += abs(shares[group * model.rows + i])
        states.box[i] += abs(left) + model.set_rounding * size
    align(model, states, end.generators, metric)
    absorb(model, states, metric, 0.0)
    for group in range(model.groups):
        if not holds(
            model, end.parts[group].shape, states.parts[group].shape, shares[group * model.rows :]
        ):
            return False
    return True


def holds(model: Model, outer: Table, inner: Table, offset: Table) -> bool:
    """Whether one ellipsoid holds another, whose centre is so far from its own.

    If Cholesky's method runs through, the matrix is positive definite but for a rounding that is
    bounded by its diagonal. So a share of that is taken off first.
    """
    rest, pulled = reals(model.rows * model.rows), reals(model.rows)
    share = max(_length_in(model, outer, offset, pulled), _LEAST_SHARE)
    if not share < 1 - _LEAST_SHARE:
        return False
    for i in range(model.carried):
        for k in range(i + 1):
            taken = inner[i * model.rows + k] / (1 - share) + offset[i] * offset[k] / share
            rest[i * model.rows + k] = outer[i * model.rows + k] - taken
        rest[i * model.rows + i] -= 2 * model.rows * model.set_rounding * outer[i * model.rows + i]
    return cholesky(model, rest, model.carried)
