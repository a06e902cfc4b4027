"""What a tube does to its sets. Each result holds the exact one, whatever was rounded.

A linear map moves generators and ellipsoids exactly, so nothing wraps. New errors come as
generators, and join an ellipsoid once they are old. That keeps the work of a step constant. Each
group of coupled states has its own ellipsoid, since one around them all would be twice as wide.
"""

from frtcbf.codegen.portable import Reals, Table, reals, scratch, sqrt
from frtcbf.shield.core.model import Model
from frtcbf.shield.core.tubes.matrices import (
    Sparse,
    assign_matrix,
    cholesky,
    diagonal,
    gather,
    sandwich,
    solve,
)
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


def _loosened_box(model: Model, out: Reals, states: Zonotope) -> None:
    """With the rounding of a map: a sum is off by a share of the sum of its terms' sizes."""
    for i in range(model.rows):
        out[i] = states.box[i] + model.set_rounding * (
            states.box[i] + _linear_reach(model, states, i)
        )


def _map_ellipsoid(model: Model, shape: Reals, matrix: Sparse) -> None:
    deviations = scratch(model.rows)
    for k in range(model.rows):
        deviations[k] = sqrt(shape[k * model.rows + k])
    sandwich(model, shape, matrix, shape)
    for i in range(model.rows):
        size = 0.0
        for at in range(matrix.starts[i], matrix.starts[i + 1]):
            size += abs(matrix.entries[at]) * deviations[matrix.columns[at]]
        shape[i * model.rows + i] += model.rows * model.set_rounding * size * size + model.tiny


def transform(model: Model, states: Zonotope, dense: Table) -> None:
    """All but the centre, by a matrix that moves the states and leaves the controls."""
    moved, row = scratch(model.states * model.columns), scratch(model.columns)
    box, matrix = scratch(model.rows), Sparse(model)
    gather(model, matrix, dense)
    _loosened_box(model, box, states)
    for i in range(model.states):
        states.box[i] = model.tiny
        for j in range(model.columns):
            row[j] = 0.0
        for at in range(matrix.starts[i], matrix.starts[i + 1]):
            factor, source = matrix.entries[at], matrix.columns[at]
            states.box[i] += abs(factor) * box[source]
            for j in range(model.columns):
                row[j] += factor * states.generators[source * model.columns + j]
        for j in range(model.columns):
            moved[i * model.columns + j] = row[j]
    for i in range(model.states * model.columns):
        states.generators[i] = moved[i]
    for group in range(model.groups):
        _map_ellipsoid(model, states.parts[group].shape, matrix)


def _queue_in_ellipsoid(model: Model, shape: Reals, gain: Table) -> None:
    pulled, row, sizes = (
        scratch(model.controls * model.rows),
        scratch(model.rows),
        reals(model.controls),
    )
    for j in range(model.controls):
        for k in range(model.rows):
            row[k] = 0.0
        for i in range(model.carried):
            for k in range(model.rows):
                row[k] += gain[j * model.carried + i] * shape[i * model.rows + k]
        for k in range(model.rows):
            pulled[j * model.rows + k] = row[k]
    for i in range(model.carried):
        deviation = sqrt(shape[i * model.rows + i])
        for j in range(model.controls):
            sizes[j] += abs(gain[j * model.carried + i]) * deviation
    for back in range(model.carried):
        source = model.carried - 1 - back
        target = source if source < model.states else source + model.controls
        for k in range(model.carried):
            row[k if k < model.states else k + model.controls] = shape[source * model.rows + k]
        for j in range(model.controls):
            row[model.states + j] = pulled[j * model.rows + source]
        for k in range(model.rows):
            shape[target * model.rows + k] = row[k]
        # The mixed entries are rounded too, which the diagonals on both sides make up for.
        shape[target * model.rows + target] *= 1 + model.rows * model.set_rounding
    for j in range(model.controls):
        own = model.states + j
        for k in range(model.carried):
            shape[own * model.rows + (k if k < model.states else k + model.controls)] = pulled[
                j * model.rows + k
            ]
        for other in range(j + 1):
            entry = 0.0
            for k in range(model.carried):
                entry += pulled[j * model.rows + k] * gain[other * model.carried + k]
            shape[own * model.rows + model.states + other] = entry
            shape[(model.states + other) * model.rows + own] = entry
        shape[own * model.rows + own] += (
            model.rows * model.set_rounding * sizes[j] * sizes[j] + model.tiny
        )


def enqueue(model: Model, states: Zonotope, gain: Table) -> None:
    """After `absorb`: the queue and the generators age, and the feedback comes first in the queue.

    That frees the first generators for the errors of the new call. The centre is left alone.
    """
    new, row = reals(model.controls * model.columns), reals(model.columns)
    box, new_box = scratch(model.rows), reals(model.controls)
    _loosened_box(model, box, states)
    for back in range(model.carried):
        source = model.carried - 1 - back
        target = source if source < model.states else source + model.controls
        for k in range(model.young):
            row[model.block + k] = states.generators[source * model.columns + k]
        for k in range(model.columns):
            states.generators[target * model.columns + k] = row[k]
        states.box[target] = states.box[source]
        for j in range(model.controls):
            factor = gain[j * model.carried + source]
            new_box[j] += abs(factor) * box[source]
            for k in range(model.columns):
                new[j * model.columns + k] += factor * row[k]
    for j in range(model.controls):
        states.box[model.states + j] = new_box[j] + model.tiny
        for k in range(model.columns):
            states.generators[(model.states + j) * model.columns + k] = new[j * model.columns + k]
    for group in range(model.groups):
        _queue_in_ellipsoid(model, states.parts[group].shape, gain)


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
    """Move the box and the oldest generators into the ellipsoids, in the carried rows."""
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
    """About how far out the offset lies, with 1 on the surface; and shape^-1 offset."""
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
