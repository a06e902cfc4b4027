"""One-sided differences along an axis, in units of the grid's spacing."""

from torch import Tensor


def _shifts(array: Tensor, axis: int, count: int) -> list[Tensor]:
    length = array.shape[axis] - count + 1
    return [array.narrow(axis, start, length) for start in range(count)]


def first_order(padded: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """Left and right differences; one ghost cell a side."""
    left, right = _shifts(padded.diff(dim=axis), axis, 2)
    return left, right


def weno5(padded: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """Left and right differences in the form of Jiang and Peng (2000); three ghost cells a side.

    Both sides share a central part and their smoothness measures. Values must be scaled so that
    a typical difference is about 1.
    """
    first = padded.diff(dim=axis)
    second = first.diff(dim=axis)
    third = second.diff(dim=axis)
    behind, ahead = _shifts(second, axis, 2)
    bend = 13 * third * third + 1e-5
    outer, middle, inner = (
        _shifts((bend + 3 * slope * slope).square().reciprocal(), axis, 4)
        for slope in (behind - 3 * ahead, behind + ahead, 3 * behind - ahead)
    )
    fourth = _shifts(third.diff(dim=axis), axis, 3)
    near = _shifts(first, axis, 6)
    central = (7 * (near[2] + near[3]) - near[1] - near[4]) / 12

    def correction(far: Tensor, between: Tensor, close: Tensor, change: Tensor) -> Tensor:
        total = far + 6 * between + 3 * close
        return (far * change / 3 + close * fourth[1] / 2) / total - fourth[1] / 12

    return (
        central - correction(outer[0], middle[1], inner[2], fourth[0]),
        central + correction(inner[3], middle[2], outer[1], fourth[2]),
    )


SCHEMES = {"first_order": (first_order, 1), "weno5": (weno5, 3)}
