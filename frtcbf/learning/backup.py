"""Training for a control loop: condition 4, on the boundary of each piece of W.

Its loss moves the backup policy and W together. The policy's own guide is the control that W's
gradient points to.
"""

import torch
from torch import Tensor

from frtcbf.learning import losses
from frtcbf.learning.conditions import BAND, CROWD, RENEWAL, RETREAT, SHARING, TURNOVER, Conditions
from frtcbf.proof.loop.condition import LoopCondition, with_slope
from frtcbf.support.tensors import Random, change_of, constant, with_finite_gradient

_HARDER = 1.3  # the error and the hold that are trained for, over those that are proved for
_LARGEST_ERROR = 0.5  # of X's half-width; no shield survives that, but training must stay finite
# The guide's output, for each usual rate of W that a control can add; and its limit.
_STEEPNESS, _STRONGEST = 3.0, 1.5
_POOL, _FRESH, _PARTICLES, _MEMORY = 4096, 256, 128, 64
_HUNT = (4, 12, 24)  # steps of descent; after each round, the lowest quarter goes on
_OFF_BOUNDARY = 1e3  # the slack of a state that the condition is not about
_STRIDE = 0.1  # a particle's longest step, in halves of the set's width


class Backup:
    """States have the shape (rows, pieces, n). `state` is the sampler's, for checkpoints."""

    def __init__(self, conditions: Conditions, error: Tensor) -> None:
        self.conditions, self.barrier, self.problem = (
            conditions,
            conditions.barrier,
            conditions.problem,
        )
        error = torch.minimum(_HARDER * error, _LARGEST_ERROR * conditions.extent.half)
        self.condition = LoopCondition(self.barrier, self.problem, error, conditions.metric)
        self.condition.hold *= _HARDER
        self.pieces, fused = self.barrier.architecture.pieces, conditions.fused
        self.newton, self.downhill = fused(self.condition.newton), fused(self.condition.downhill)
        self.slack, self.misfit = fused(self._slack), fused(self._misfit)
        self.height = fused(self._height)

    def _slack(self, case: Tensor) -> Tensor:
        """The rate of W as a share of its usual size. By its gradient, the boundary may retreat."""
        condition, controls, x = (
            self.condition,
            self.problem.controls,
            case[..., : self.condition.states],
        )
        value, gradient = condition.piece_values(x)
        gradient, output = with_finite_gradient(gradient), condition.output(case)
        u = controls.from_unit(output)
        if not controls.is_round:  # an output that is clipped on the wrong side must come back
            is_wrong = (output * condition.effect(x, gradient, u) < 0) & (output.abs() > 1)
            u = u + constant(controls.half, x) * is_wrong * change_of(output)
        return self._relative(self.problem.dynamics.rate(x, gradient, u), value, gradient, RETREAT)

    def _height(self, case: Tensor) -> Tensor:
        value, gradient = self.condition.piece_values(case)
        return self._relative(self.condition.rate(case, gradient), value, gradient, 0.0)

    def _relative(self, rate: Tensor, value: Tensor, gradient: Tensor, retreat: float) -> Tensor:
        depth = value / (gradient.detach() @ self.conditions.metric.T).norm(dim=-1).clamp(min=1)
        slack = (rate / self.conditions.usual_rate(gradient)).nan_to_num(-1.0)
        return torch.where(depth.abs() < BAND, slack - retreat * change_of(depth), _OFF_BOUNDARY)

    def _misfit(self, x: Tensor) -> Tensor:
        x = x[:, None].expand(-1, self.pieces, -1)
        gradient = self.condition.piece_values(x)[1].detach()
        middle = constant(self.problem.controls.middle, x).expand(*x.shape[:-1], -1)
        effect = self.condition.effect(x, gradient, middle)
        target = _STEEPNESS * effect / self.conditions.usual_rate(gradient)[..., None]
        size = target.norm(dim=-1, keepdim=True) if self.problem.controls.is_round else target.abs()
        target = target / (size / _STRONGEST).clamp(min=1)
        return (self.barrier.each_policy(x) - target).square().sum((-2, -1))

    def loss(self, x: Tensor, weights: Tensor, margin: float) -> Tensor:
        return (losses.invariance_loss(self.slack(x), margin, 2 * margin) * weights).sum()

    def remember(self, state: dict[str, Tensor], x: Tensor) -> None:
        x = x[: _MEMORY // 4, None].expand(-1, self.pieces, -1).to(self.conditions.metric)
        state["loop_faults"] = torch.cat([x, state.get("loop_faults", x[:0])])[:_MEMORY]

    def suspects(
        self, state: dict[str, Tensor], edge: Tensor, step: int, random: Random
    ) -> tuple[Tensor, Tensor]:
        """The cases with the least slack, and their weights. `edge` has states near W = 0."""
        if "loop_pool" not in state or step % RENEWAL == 0:
            self._renew(state, edge, random)
        x = random.choice(state["loop_pool"], _FRESH)
        x = self.newton(torch.cat([x, state.get("loop_faults", x[:0])]))[0]
        if "loop_faults" in state:
            state["loop_faults"] = x[_FRESH:]
        fresh = self._lowest_first(*self._descend(self.condition.cases(x, random), random))
        cases = torch.cat([fresh[: _FRESH // 2], self._particles(state, fresh, random)])
        crowds = self._distances(cases).lt_(CROWD).sum(-1).T.clamp(min=1)
        return cases, crowds**-SHARING / len(cases)

    def hunt(self, state: dict[str, Tensor], random: Random) -> bool:
        """Whether thousands of particles find a fault; the worst join those that stay.

        The loop is the harder one of training, which only a large set needs to meet.
        """
        cases = self.condition.cases(self.newton(state["loop_pool"].repeat(2, 1, 1))[0], random)
        for steps in _HUNT:
            for _ in range(steps):
                cases, heights = self._descend(cases, random)
            cases = self._lowest_first(cases, heights)[: len(cases) // 4]
        is_twin = self._distances(cases).lt_(CROWD).tril_(-1).sum(-1).T > 0
        worst = self._lowest_first(cases, is_twin.int())[: _PARTICLES // 4]
        state["loop_particles"] = torch.cat([worst, state["loop_particles"]])[:_PARTICLES]
        return self.conditions.guide.is_kernel and bool((heights < 0).any())

    def _distances(self, cases: Tensor) -> Tensor:
        scaled = (cases[..., : self.condition.states] @ self.conditions.to_ball).transpose(0, 1)
        return torch.cdist(scaled, scaled)

    def _descend(self, cases: Tensor, random: Random) -> tuple[Tensor, Tensor]:
        """One step downhill, of a random length."""
        heights, slope = with_slope(self.height, cases)
        stride, leap = random.uniform(2, *heights.shape)
        reached = self.height(moved := self.downhill(cases, slope, _STRIDE * stride**3, 2 * leap))
        return torch.where((reached < heights)[..., None], moved, cases), torch.minimum(
            reached, heights
        )

    @staticmethod
    def _lowest_first(cases: Tensor, heights: Tensor) -> Tensor:
        return cases.take_along_dim(heights.argsort(dim=0, stable=True)[..., None], 0)

    def _renew(self, state: dict[str, Tensor], edge: Tensor, random: Random) -> None:
        """A piece's boundary also runs through the inside of S, where another piece leads."""
        guide, count = self.conditions.guide, _POOL // 16 if "loop_pool" in state else _POOL // 2
        new = torch.cat([random.choice(part, count) for part in (edge, guide.states)])
        new = new[:, None].expand(-1, self.pieces, -1)
        for _ in range(6):
            new = self.newton(new)[0]
        pool = torch.cat([new, state.get("loop_pool", new[:0])])[:_POOL]
        pool = pool + BAND * random.normal(*pool.shape) @ self.conditions.metric
        state["loop_pool"] = self.newton(self.problem.domain.clamp(pool))[0]

    def _particles(self, state: dict[str, Tensor], fresh: Tensor, random: Random) -> Tensor:
        """The lowest stay from step to step, unless they are twins."""
        new = fresh[: _PARTICLES // TURNOVER]
        cases = torch.cat([new, state.get("loop_particles", fresh[len(new) :])])[:_PARTICLES]
        cases = self._lowest_first(*self._descend(self.newton(cases)[0], random))
        is_twin = self._distances(cases).lt_(CROWD / 2).tril_(-1).sum(-1).T > 0
        state["loop_particles"] = self._lowest_first(cases, is_twin.int())
        return state["loop_particles"]
