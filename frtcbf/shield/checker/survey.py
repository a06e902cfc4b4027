"""The least gap between a sweep and the things of a world, or between its own links."""

from enum import IntEnum

from frtcbf.codegen.portable import Table, scratch
from frtcbf.shield.checker import gaps
from frtcbf.shield.checker.gaps import Piece, Rival
from frtcbf.shield.checker.model import TubeModel
from frtcbf.shield.checker.sweep import Sweep, norm, own_slack
from frtcbf.shield.checker.world import LEAF, Things, is_round, leaves_of, reach_of, width_of


class Source(IntEnum):
    """Of what is nearest."""

    NONE = 0
    FIXED = 1
    SEEN = 2
    SELF = 3  # The row is then the other link.
    RANGE = 4


class Nearest:
    def __init__(self, model: TubeModel) -> None:
        self.gap, self.link, self.source, self.kind, self.row = 0.0, 0, 0, 0, 0


class Survey:
    """Its work, and what it has found. Each search only lowers the gap that is there."""

    def __init__(self, model: TubeModel) -> None:
        self.sweep, self.nearest = Sweep(model), Nearest(model)
        self.piece, self.other = Piece(model), Piece(model)
        # It then bounds the gap from above, for just the sweep's middle and shifts.
        self.is_inner = False
        self.is_hasty = False  # Only the gap's sign matters, so the first touch ends all searches.


def note(nearest: Nearest, gap: float, link: int, source: int, kind: int, row: int) -> None:
    if gap < nearest.gap:
        nearest.gap, nearest.link, nearest.source = gap, link, source
        nearest.kind, nearest.row = kind, row


def _to_thing(model: TubeModel, survey: Survey, kind: int, row: Table) -> float:
    """A closed form rules out most things. It is exact for a ball and a shape with no corners."""
    d, piece, cap = model.body.dimensions, survey.piece, survey.nearest.gap
    half, is_ball = scratch(d), is_round(kind)
    if model.body.is_point:
        return gaps.to_ball(model, piece, row, row[d])
    for i in range(0 if is_ball else d):
        half[i] = reach_of(model, kind, row, i)
    rough = (
        gaps.to_ball(model, piece, row, row[d]) if is_ball else gaps.to_box(model, piece, row, half)
    )
    is_exact = is_ball and not (piece.is_inner or gaps.has_corners(model, piece.shape))
    if rough >= cap or is_exact:
        return rough
    found = gaps.separation(model, piece, Rival.BALL if is_ball else Rival.SOLID, row, piece, cap)
    return max(found, rough)


def _is_far(model: TubeModel, survey: Survey, things: Things, node: int) -> bool:
    d, cap = model.body.dimensions, survey.nearest.gap
    center, half = scratch(d), scratch(d)
    for i in range(d):
        center[i], half[i] = things.nodes[2 * d * node + i], things.nodes[2 * d * node + d + i]
    if half[0] < 0 or gaps.to_box(model, survey.piece, center, half) >= cap:
        return True
    return gaps.to_ball(model, survey.piece, center, norm(half)) >= cap


def _search(model: TubeModel, survey: Survey, things: Things, kind: int, is_quick: bool) -> int:
    """The row that is nearest to the piece, if that lowers the gap, or else the count.

    If it `is_quick`, it gives the first row that would, and leaves the gap as it is.
    """
    leaves, width, node, found = leaves_of(things), width_of(model, kind), 1, things.count
    for _ in range(2 * leaves + 1):
        is_near = leaves == 0 or not _is_far(model, survey, things, node)
        if is_near and node < leaves:
            node *= 2
            continue
        first = max(node - leaves, 0) * LEAF if leaves > 0 else 0
        end = min(first + LEAF, things.count) if leaves > 0 else things.count
        for at in range(first, end if is_near else 0):
            gap = _to_thing(model, survey, kind, things.rows[at * width :])
            if gap < survey.nearest.gap and is_quick:
                return at
            if gap < survey.nearest.gap:
                is_over = survey.is_hasty and gap <= 0
                survey.nearest.gap, found = -model.rounding.largest if is_over else gap, at
        for _up in range(leaves):  # It climbs until there is a sibling to the right.
            if node % 2 == 0:
                break
            node = node // 2
        if node == 0 or leaves == 0:
            break
        node += 1
    return found


def _put_among_things(model: TubeModel, survey: Survey, link: int, shape: int) -> None:
    sweep = survey.sweep
    doubt = model.world.error + sweep.blur[link] + sweep.rounded
    slack = -doubt if survey.is_inner else doubt + sweep.slack[link]
    gaps.put(model, survey.piece, sweep, link, shape, slack)
    if survey.is_inner:
        gaps.make_inner(model, survey.piece)


def to_things(model: TubeModel, survey: Survey, things: Things, source: int, kind: int) -> None:
    body, nearest = model.body, survey.nearest
    for at in range(len(body.moving) if things.count > 0 else 0):
        link = body.moving[at]
        around, first, end = body.links[link][1], body.links[link][2], body.links[link][3]
        if around != first:
            _put_among_things(model, survey, link, around)
            row = _search(model, survey, things, kind, True)
            if row == things.count:
                continue
        for shape in range(first, end):
            _put_among_things(model, survey, link, shape)
            row = _search(model, survey, things, kind, False)
            if row < things.count:
                nearest.link, nearest.source, nearest.kind, nearest.row = link, source, kind, row


def _between(model: TubeModel, survey: Survey, link: int, shape: int) -> float:
    """From the piece to a shape of another link."""
    body, piece, other, cap = model.body, survey.piece, survey.other, survey.nearest.gap
    gaps.put(model, other, survey.sweep, link, shape, 0.0)
    radius = norm(body.shapes.halves[shape]) + body.shapes.discs[shape] + body.shapes.radii[shape]
    rough = gaps.to_ball(model, piece, other.center, radius)
    if rough >= cap:
        return rough
    return max(rough, gaps.separation(model, piece, Rival.PIECE, other.center, other, cap))


def to_itself(model: TubeModel, survey: Survey) -> None:
    """Two links are tested as wholes, then each shape of one against the other, and then all."""
    body, sweep, nearest = model.body, survey.sweep, survey.nearest
    for pair in range(len(body.pairs)):
        a, b = body.pairs[pair][0], body.pairs[pair][1]
        slack = own_slack(model, sweep, a, b) + own_slack(model, sweep, b, a)
        gaps.put(model, survey.piece, sweep, a, body.links[a][1], slack)
        gap = _between(model, survey, b, body.links[b][1])
        if gap >= nearest.gap:
            continue
        for shape in range(body.links[a][2], body.links[a][3]):
            gaps.put(model, survey.piece, sweep, a, shape, slack)
            gap = _between(model, survey, b, body.links[b][1])
            if gap < nearest.gap:
                for other in range(body.links[b][2], body.links[b][3]):
                    if other != body.links[b][1]:
                        gap = _between(model, survey, b, other)
                    note(nearest, gap, a, Source.SELF, 0, b)
