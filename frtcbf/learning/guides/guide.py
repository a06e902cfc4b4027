"""The guide: samples of a rough barrier, which W is fitted to before it is repaired.

For a large set it is the value function of a slightly harder problem, from a grid or from policies.
That slack is what the network's errors may use up. For a small set it is an ellipsoid.
"""

import dataclasses
from dataclasses import dataclass

import torch
from torch import Tensor

from frtcbf.barrier.network import Barrier
from frtcbf.grid.kernel import fitted_kernel
from frtcbf.grid.solution import ValueFunction
from frtcbf.learning.guides.look_ahead import Heading, looking_ahead
from frtcbf.learning.policies.games import Game
from frtcbf.learning.policies.rollouts import Rollouts
from frtcbf.problem.extent import Extent
from frtcbf.problem.geometry import Geometry
from frtcbf.problem.sampling import Level
from frtcbf.proof.search import explore
from frtcbf.support.errors import InputError
from frtcbf.support.tensors import Random, constant

_SAMPLES = 60_000
# As multiples of the margin: how much harder the problem is, how far its set keeps from X's edge,
# and how far ahead of a vehicle its value is taken.
SLACK, _INSET, _LOOK_AHEAD = 2.5, 0.6, 1.0
_THINNINGS = (1.0, 0.5, 0.2)  # of the margin, until the guide holds C
_WIDEST_RAMP = 0.3  # the distance over which a target rises from 0 to most of 1
_OVER_INITIAL = (0.005, 0.05)  # the range of the W that is asked on C
_CREASED = 0.002  # the share of the boundary on a crease that calls for two pieces
# Past the crease, a piece's target drops by what its control, now the wrong one, costs the value in
# this time. The unit is the time that the fastest state takes over half of X.
_FALL = 0.15
_ONE_SIDED = 0.6  # of the kernel; about what a single smooth piece keeps of one with a crease
_SOFTNESS = 0.04  # of a soft minimum, as a distance
_NEARLY_ALL = 0.8  # of X; policies lose a little of it, as their controls are weakened
_SECOND_BEST = 0.2  # a policy is followed closely where its target is this near to the best


@dataclass(frozen=True)
class Guide:
    states: Tensor  # (samples, n)
    targets: Tensor  # (samples, pieces), between -1 and 1
    exact: Tensor  # where a piece should equal its target; elsewhere that is only a ceiling
    margin: float
    inset: float  # how far the set keeps from X's edge
    over_initial: float  # the least W that is asked on C
    is_kernel: bool = True  # what it leaves out cannot be saved, so S must keep within it

    @property
    def inside(self) -> Tensor:
        """The samples in its set; if that is empty, those nearest to it."""
        best = self.targets.amax(-1)
        return self.states[best >= min(0.0, float(best.quantile(0.99)))]

    @property
    def edge(self) -> Tensor:
        """The fifth of the samples that lie nearest to its boundary."""
        return self.states[self.targets.amax(-1).abs().argsort()[: len(self.states) // 5]]

    def to(self, like: Tensor) -> "Guide":
        return dataclasses.replace(
            self,
            states=self.states.to(like),
            targets=self.targets.to(like),
            exact=self.exact.to(like.device),
        )

    def in_one_piece(self) -> "Guide":
        targets = self.targets.amax(-1, keepdim=True)
        return dataclasses.replace(self, targets=targets, exact=self.exact.any(-1, keepdim=True))


def _inset(extent: Extent, initial: Tensor, margin: float) -> float:
    return min([_INSET * margin, *(extent.distance(initial) / 3).tolist()])


def _over_initial(values: Tensor, ramp: float) -> float:
    """Where C only just fits, more would push the boundary into what cannot be saved."""
    low, high = _OVER_INITIAL
    return max(low, min([high, *(values.nan_to_num(torch.inf) / ramp / 2).tolist()]))


def _ramp(values: Tensor) -> float:
    inside = values[values > 0]
    return min(_WIDEST_RAMP, float(inside.quantile(0.9))) if len(inside) else _WIDEST_RAMP


def ellipsoid_guide(guess: Barrier, geometry: Geometry, margin: float, random: Random) -> Guide:
    """Samples of a barrier around C, in its set, on its boundary and beyond."""
    domain, (low, high) = geometry.problem.domain, _OVER_INITIAL
    found = explore(guess, geometry, _SAMPLES // 16, random)
    beyond = domain.clamp(2 * found.boundary - found.inside)
    x = torch.cat([found.inside, found.boundary, beyond, domain.sample(len(beyond) // 2, random)])
    targets = guess(x).clamp(-1, 1)[:, None]
    inset, exact = _inset(geometry.extent, geometry.points, margin), targets.isfinite()
    return Guide(x, targets, exact, margin, inset, min(max(margin, low), high), is_kernel=False)


def grid_guide(
    extent: Extent, initial: Tensor, margin: float, random: Random, ahead: Heading | None = None
) -> Guide | None:
    """From the viability kernel under slightly harder dynamics. `initial` holds samples of C."""
    for share in _THINNINGS:
        inset = _inset(extent, initial, share * margin)
        kernel = fitted_kernel(extent, SLACK * share * margin, inset)
        if kernel is None:
            return None
        level = looking_ahead(extent, ahead, _LOOK_AHEAD * share * margin, kernel.level_at)
        if kernel.inside.any() and not (level(initial) < -inset).any():
            break
    assert kernel is not None
    x, values, ramp = _near_boundary(kernel, lambda x: level(x)[:, None], random)
    exact = torch.ones_like(values, dtype=torch.bool)
    on_boundary = values[:, 0].abs() < ramp / 4
    sides = [_sides(extent, kernel, x, index) for index in range(len(extent.problem.controls))]
    if sides and on_boundary.any() and ahead is None:  # a crease would hide the look-ahead
        # Where the value is just the distance, a valley is the shape of X and no crease.
        at_stake = on_boundary & (values[:, 0] < extent.distance(x) - 2 * inset)
        index = max(range(len(sides)), key=lambda index: int(sides[index][1][at_stake].sum()))
        gain, on_crease = sides[index]
        is_creased = on_crease[at_stake].sum() > _CREASED * on_boundary.sum()
        if is_creased and extent.problem.loop:
            if halves := _one_sided(extent, index, SLACK * share * margin, inset, kernel):
                x, values, ramp = _near_boundary(kernel, halves, random)
                exact = torch.ones_like(values, dtype=torch.bool)
        elif is_creased:
            gains = torch.stack([gain, -gain], dim=-1)
            fastest = (extent.speeds(x, steered=True) / extent.half).max()
            values = values + _FALL / fastest * gains.clamp(max=0)
            exact = (gains >= 0) & ~on_crease[:, None]
    over_initial = _over_initial(level(initial), ramp)
    return Guide(x, (values / ramp).tanh(), exact, share * margin, inset, over_initial)


def _near_boundary(
    kernel: ValueFunction, levels: Level, random: Random
) -> tuple[Tensor, Tensor, float]:
    """Samples that gather where some piece's level is 0; those levels; and their ramp."""
    count = min(_SAMPLES, 2 * kernel.value.size)
    x = kernel.domain.sample(8 * count, random)
    values = levels(x)
    ramp = _ramp(values)
    kept = random.uniform(len(x)) < 0.1 + (-((2 * values / ramp) ** 2)).exp().amax(-1)
    return x[kept][:count], values[kept][:count], ramp


def _one_sided(
    extent: Extent, index: int, slack: float, inset: float, whole: ValueFunction
) -> Level | None:
    """The kernels with one control kept to either half of its range, if they hold most of `whole`.

    A shield cannot tell on which side of a crease the state is, so each piece must hold by itself.
    """
    controls, data, kernels = extent.problem.controls, extent.problem.with_all_bounds(), []
    for end in (controls.low, controls.high) if not controls.is_round else ():
        data["system"]["controls"][controls.names[index]] = sorted(
            [controls.middle[index], end[index]]
        )
        if kernel := fitted_kernel(Extent(extent.problem.variant(data)), slack, inset):
            kernels.append(kernel)
    if len(kernels) < 2:
        return None

    def levels(x: Tensor) -> Tensor:
        return torch.stack([kernel.level_at(x) for kernel in kernels], -1)

    held, most = levels(extent.samples).amax(-1) >= 0, whole.level_at(extent.samples) >= 0
    return levels if held.sum() > _ONE_SIDED * most.sum() else None


def _sides(extent: Extent, kernel: ValueFunction, x: Tensor, index: int) -> tuple[Tensor, Tensor]:
    """The value's Lie derivative along one control, and where the value has a crease across it.

    There left and right are equally good and straight on is worse, which no smooth W can say.
    """
    dynamics = extent.problem.dynamics
    field = dynamics.control_field(x, constant(dynamics.controls.half, x).diag()[index])
    cells = (field / constant(kernel.mesh.spacing, x)).norm(dim=-1, keepdim=True)
    step = (1.5 * field / cells).nan_to_num()  # the grid blurs a crease over about that many cells
    here, ahead, behind = (
        kernel.interpolate(kernel.domain.clamp(y)).gradient for y in (x, x + step, x - step)
    )
    gain, rise, fall = (
        (gradient * field).sum(-1).nan_to_num() for gradient in (here, ahead, behind)
    )
    usual = (here * extent.speeds(x, steered=False)).norm(dim=-1)
    return gain, (torch.minimum(rise, -fall) > 0) & (rise - fall > 0.1 * usual)


def policy_guide(
    policies: Game, initial: Tensor, margin: float, random: Random, ahead: Heading | None = None
) -> Guide:
    """One piece for each policy."""
    extent = policies.extent

    # A vehicle that stops at once has X for its kernel, which is far smoother than any rollout.
    stops_at_once = ahead and policies.is_nimble and policies.saved_share() > _NEARLY_ALL

    def value_by(margin: float, softness: float) -> Level:
        inset = _inset(extent, initial, margin)
        if stops_at_once:
            return lambda x: extent.distance(x)[:, None] - inset
        return lambda x: policies.values(x, SLACK * margin, softness) - inset

    for share in _THINNINGS:
        on_initial = value_by(share * margin, 0.0)(initial[::8]).amax(-1)
        if not (on_initial < 0).any():
            break
    margin *= share

    # If the controls can turn the state at once, the least distance is the present one, and a W
    # that flat has ripples in which no control helps. A soft minimum shows the way out as well.
    softness = _SOFTNESS if policies.is_nimble else 0.0
    value = looking_ahead(extent, ahead, _LOOK_AHEAD * margin, value_by(margin, softness))
    return _sampled_guide(extent, value, initial, on_initial, margin, random)


def backup_guide(backups: Rollouts, initial: Tensor, margin: float, random: Random) -> Guide:
    """For a W that only steers tubes, and so needs far fewer samples."""
    extent = backups.extent

    def value(x: Tensor) -> Tensor:
        return backups.values(x).amax(-1, keepdim=True) - _inset(extent, initial, margin)

    on_initial = value(initial[::8])[:, 0]
    return _sampled_guide(extent, value, initial, on_initial, margin, random, _SAMPLES // 4)


def own_guide(
    extent: Extent, given: Level, initial: Tensor, margin: float, random: Random
) -> Guide:
    """A user's value has any scale, and its set may pass X's edge or leave out some of C."""
    x = torch.cat([extent.samples[:8192], initial[::8]])
    values = given(x).nan_to_num()
    if not (values >= 0).any():
        raise InputError(
            "it holds no state of X safe; it must be at least 0 where it does", "guide"
        )
    height = float(values[values >= 0].quantile(0.9)) or float(values.abs().max()) or 1.0

    def value(x: Tensor) -> Tensor:
        scaled = (_WIDEST_RAMP * given(x) / height).clamp(-1, 1)
        return torch.minimum(scaled, extent.distance(x) - _inset(extent, initial, margin))[:, None]

    on_initial = value(initial[::8])[:, 0]
    guide = _sampled_guide(extent, value, initial, on_initial, margin, random)
    return dataclasses.replace(guide, is_kernel=False)


def _sampled_guide(
    extent: Extent,
    value: Level,
    initial: Tensor,
    on_initial: Tensor,
    margin: float,
    random: Random,
    samples: int = _SAMPLES,
) -> Guide:
    """`value` has a column for each piece. Samples gather around its set, however small that is."""
    domain, count = extent.problem.domain, samples // 4
    around = extent.center + 1.15 * extent.half * (2 * random.uniform(count // 2, len(domain)) - 1)
    x = domain.clamp(torch.cat([around, random.choice(extent.samples, count // 2), initial[::16]]))
    values = value(x)
    for spread in (0.25, 0.15, 0.1):
        best = values.amax(-1)
        inside = x[best >= min(-0.05, float(best.quantile(0.99)))]
        edge = x[best.abs().argsort()[: len(x) // 10]]
        near = torch.cat([random.choice(part, count // 2) for part in (inside, edge)])
        more = domain.clamp(near + spread * extent.half * random.normal(*near.shape))
        x, values = torch.cat([x, more]), torch.cat([values, value(more)])
    ramp = _ramp(values)
    targets = (values / ramp).tanh()
    exact = targets > targets.amax(-1, keepdim=True) - _SECOND_BEST
    exact |= extent.problem.loop is not None  # then each piece must hold by itself
    inset = _inset(extent, initial, margin)
    return Guide(x, targets, exact, margin, inset, _over_initial(on_initial, ramp))
