"""What the body must keep clear of: still things, its own links, people, and what is out of range.

The rest of the checker knows of them only through `observe`, `are_clear` and `is_undisturbed`.
"""

from frtcbf.codegen.portable import assign
from frtcbf.shield.checker import sweep
from frtcbf.shield.checker.model import TubeModel
from frtcbf.shield.checker.plan import Section
from frtcbf.shield.checker.survey import Nearest, Source, Survey, note, to_itself, to_things
from frtcbf.shield.checker.sweep import Box, View
from frtcbf.shield.checker.world import KINDS, Kind, World, index

# A gap between two links counts so many times, since some are always near. That keeps its sign.
OWN = 4.0
_SURELY = 2.0  # A section that is so many times faster than `touch_speed` was not taken as slow.


class Scene:
    """Of one call."""

    def __init__(self, model: TubeModel) -> None:
        self.fixed, self.seen, self.view = World(model), World(model), View(model)
        # Once a call has had a world, one without it or without a measurement is blind.
        self.has_seen, self.is_blind = False, False
        self.is_on_body = False  # Some things are given in the body's own frame.


class Lookout:
    """The work of one who looks at a scene."""

    def __init__(self, model: TubeModel) -> None:
        self.survey = Survey(model)
        self.leeway = 0.0  # What was not given is at least so far from all of a plan.
        # Only the planner sets these. If it is polite, people also count as still things.
        self.skips_things, self.skips_unseen, self.is_polite = False, False, False


def observe(
    model: TubeModel, scene: Scene, out: Lookout, fixed: World, seen: World, now: Box, is_lost: bool
) -> bool:
    """Take the worlds of a call; the fixed one has its index. False if a row makes no sense."""
    assign(scene.fixed, fixed)
    assign(scene.seen, seen)
    index(model, scene.seen)
    scene.has_seen = (scene.has_seen or seen.is_given) and not model.body.is_point
    scene.is_blind, scene.is_on_body = scene.has_seen and (is_lost or not seen.is_given), False
    for kind in range(KINDS):
        is_own = fixed.things[kind].is_on_body or seen.things[kind].is_on_body
        scene.is_on_body = scene.is_on_body or is_own
    if scene.is_on_body:
        is_placed = sweep.place(model, out.survey.sweep, now)
        sweep.view_of(model, scene.view, out.survey.sweep)
        scene.is_blind = scene.is_blind or not is_placed
    return not (scene.fixed.is_faulty or scene.seen.is_faulty)


def _to_people(model: TubeModel, scene: Scene, out: Lookout, seconds: float) -> None:
    """Either no person can reach the sweep in that time, or the body is slow."""
    world, survey, nearest, before = model.world, out.survey, out.survey.nearest, Nearest(model)
    speed, way = sweep.speed_of(model, survey.sweep), world.people_speed * seconds
    slowness = world.patience * (world.touch_speed * (_SURELY if survey.is_inner else 1) - speed)
    if slowness >= nearest.gap and not out.is_polite:
        return
    assign(before, nearest)
    nearest.gap += way + abs(nearest.gap) + model.body.fine + way * model.body.rounding
    if model.world.has_range and not survey.is_inner:
        note(nearest, out.leeway, 0, Source.RANGE, Kind.PEOPLE, 0)
    to_things(model, survey, scene.seen.things[Kind.PEOPLE], Source.SEEN, Kind.PEOPLE)
    gap = max(nearest.gap - way * (1 + model.body.rounding), slowness)
    nearest.gap = min(gap, nearest.gap) if out.is_polite else gap
    if not nearest.gap < before.gap:
        assign(nearest, before)


def _to_world(
    model: TubeModel, scene: Scene, out: Lookout, seconds: float, is_on_body: bool
) -> None:
    """To the things that are given in that frame."""
    survey = out.survey
    kinds = Kind.UNSEEN if out.skips_unseen or survey.is_inner else Kind.PEOPLE
    for kind in range(0 if out.skips_things else kinds):
        if scene.seen.things[kind].is_on_body == is_on_body:
            to_things(model, survey, scene.seen.things[kind], Source.SEEN, kind)
        if scene.fixed.things[kind].is_on_body == is_on_body and not survey.is_inner:
            to_things(model, survey, scene.fixed.things[kind], Source.FIXED, kind)
    if model.world.has_people and scene.seen.things[Kind.PEOPLE].is_on_body == is_on_body:
        _to_people(model, scene, out, seconds)


def least_gap(
    model: TubeModel,
    scene: Scene,
    view: View,
    out: Lookout,
    box: Box,
    relative: Box,
    seconds: float,
    cap: float,
) -> float:
    """Of the body in a box, until so many seconds from now; at most `cap`. It leaves `nearest`."""
    survey = out.survey
    survey.nearest.gap, survey.nearest.source = cap, Source.NONE
    if not sweep.place(model, survey.sweep, box):
        return -model.rounding.largest
    if not (survey.is_inner or out.skips_things):
        survey.nearest.gap /= OWN
        to_itself(model, survey)
        survey.nearest.gap *= OWN
    _to_world(model, scene, out, seconds, False)
    if scene.is_on_body and not model.body.is_point:
        if model.body.is_relative and not sweep.place(model, survey.sweep, relative):
            return -model.rounding.largest
        sweep.see_from(model, survey.sweep, view)
        _to_world(model, scene, out, seconds, True)
    return survey.nearest.gap


def find_leeway(model: TubeModel, out: Lookout, whole: Box) -> None:
    """For a plan that starts in a box and keeps to it. No point goes farther than across it."""
    is_placed = sweep.place(model, out.survey.sweep, whole)
    moved = 2 * sweep.fastest(model, out.survey.sweep, out.survey.sweep.radii)
    out.leeway = model.world.range * (1 - model.body.rounding) - moved if is_placed else 0.0


def is_empty(model: TubeModel, scene: Scene) -> bool:
    """Whether there is nothing to test."""
    count = len(model.body.pairs) + (1 if model.world.has_range or model.world.has_people else 0)
    for kind in range(KINDS):
        count += scene.fixed.things[kind].count + scene.seen.things[kind].count
    return count == 0


def _is_slow(model: TubeModel, out: Lookout, box: Box) -> bool:
    if not model.world.has_people:
        return True
    is_placed = sweep.place(model, out.survey.sweep, box)
    return is_placed and sweep.speed_of(model, out.survey.sweep) < model.world.touch_speed


def are_clear(
    model: TubeModel,
    scene: Scene,
    out: Lookout,
    sections: list[Section],
    first: int,
    lap: int,
    end: int,
) -> bool:
    """Whether those sections keep clear. The ones from `lap` on repeat for ever, so must be slow.

    It tests as many at once as it can, by the box around them all.
    """
    box, relative, at, span = Box(model), Box(model), first, max(end - first, 0)
    if model.body.dimensions == 0 or is_empty(model, scene):
        return True
    for call in range(lap, end):
        if not _is_slow(model, out, sections[call].box):
            return False
    for _ in range(3 * len(sections) + 1):
        count = min(span, max(end - at, 0))
        if count == 0:
            return True
        assign(box, sections[at].box)
        assign(relative, sections[at].box)
        if model.body.is_relative:
            assign(relative, sections[at].relative)
        for call in range(at + 1, at + count):
            sweep.join(model, box, sections[call].box)
            sweep.join(model, relative, sections[call].relative if model.body.is_relative else box)
        if model.world.has_range and count == end - first:
            find_leeway(model, out, relative)
            if not out.leeway > 0:
                return False
        seconds = (min(at + count, lap) if at < lap else 0) * model.timing.dt
        out.survey.is_hasty = True
        gap = least_gap(model, scene, scene.view, out, box, relative, seconds, model.body.fine)
        out.survey.is_hasty = False
        if not gap > 0 and count == 1:
            return False
        at, span = at + count if gap > 0 else at, 2 * count if gap > 0 else count // 2
    return False


def is_undisturbed(
    model: TubeModel,
    scene: Scene,
    out: Lookout,
    sections: list[Section],
    now: int,
    lap: int,
    end: int,
) -> bool:
    """False only if what is seen now surely lies where the stored plan was proved free."""
    view, survey, gap = View(model), out.survey, 0.0
    if scene.is_blind or not scene.seen.is_given:
        return True
    assign(view, scene.view)
    if model.body.is_relative:
        sweep.place(model, survey.sweep, sections[now].arrival)
        sweep.view_of(model, view, survey.sweep)
    survey.is_inner = True
    for call in range(min(now, lap), end):
        own, seconds = sections[call], max(call + 1 - now, 0) * model.timing.dt
        relative = own.relative if model.body.is_relative else own.box
        gap = least_gap(model, scene, view, out, own.box, relative, seconds, 0.0)
        if gap < 0:
            break
    survey.is_inner = False
    return not gap < 0
