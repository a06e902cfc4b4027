"""From a barrier and its problem to the constants of a shield."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from frtcbf.barrier.cbf import CBF
from frtcbf.barrier.network import Architecture, Barrier
from frtcbf.barrier.policy import GAIN, POLICY_ROUNDING, Policy
from frtcbf.barrier.saturation import shield_level
from frtcbf.control.c_source import inward
from frtcbf.problem.estimate import MOST_TURNS, ROUNDOFF, estimate_error, sensed_error
from frtcbf.problem.geometry import Geometry
from frtcbf.problem.loop import ControlLoop, actuation_error
from frtcbf.problem.problem import Problem
from frtcbf.problem.scales import Scales
from frtcbf.problem.symbolic_dynamics import SymbolicDynamics
from frtcbf.shield.core.model import LINE, Model, Op
from frtcbf.shield.tape import ShieldTape
from frtcbf.support.errors import InputError
from frtcbf.symbolic.graph import apply, symbol
from frtcbf.symbolic.program import Program

_TINY, _LARGEST = {32: 1e-30, 64: 1e-150}, {32: 1e17, 64: 1e150}
_SLIGHT = 1e-4  # of the safe set's half-width
_LONG = 120  # operations, beyond which f counts as a long formula
_GENTLE = 0.3  # the inflation for such an f; less would take more iterations
_WIDEST_FEATURE = 4.0  # features are about 1 at the edge of S
_LONGEST_STEP, _MOST_SUBSTEPS = 0.25, 16  # the former in time constants of the fastest mode
# A proposal lets W fall at twice gamma, or at this many times the rate at which states cross X, and
# by no more than this share in one hold. More would follow the sensor's noise.
_EAGERNESS, _MOST_DECAY = 3.0, 0.25
_BERTH = 0.02  # the W at which a robot comes to rest, beyond what the sensor's error takes


def make_model(cbf: CBF, precision: int = 64) -> Model:
    """Of the shield that rests on W."""
    problem, geometry = cbf.problem, Geometry(cbf.problem)
    assert isinstance(problem.dynamics, SymbolicDynamics)
    model = plant_model(cbf, geometry, precision, problem.dynamics.program)
    model.rows, model.columns = model.states, model.states
    model.groups, model.is_sharp = 1, False
    set_policies(model, [piece.policy for piece in cbf.barrier.pieces()])
    if cbf.verdict == "proved":
        require_within_range(model, precision)
        _require_within_proof(model, cbf, geometry, precision)
    return model


def plant_model(
    cbf: CBF,
    geometry: Geometry,
    precision: int,
    f: Program,
    more_pushes: int = 0,
    jitters: int | None = None,
    torques: Program | None = None,
) -> Model:
    """What both kinds of shield need. With tubes, `jitters` counts the jitter's symbols."""
    problem, model, roundoff = cbf.problem, Model(), ROUNDOFF[precision]
    assert problem.loop is not None
    model.states, model.controls = len(problem.domain), len(problem.controls)
    model.disturbances = len(problem.disturbances) + more_pushes
    model.first_push = model.states + model.controls
    model.has_tubes = jitters is not None
    model.is_long = model.has_tubes and f.operations > _LONG
    model.inflation = _GENTLE if model.is_long else 1.0
    model.tiny, model.largest = _TINY[precision], _LARGEST[precision]
    _spaces(model, problem, cbf.barrier.architecture, precision)
    _programs(model, geometry, cbf.barrier.architecture, f, torques or Program([], []))
    jumps = [k for k in range(model.constraint_start) if model.lines[LINE * k] == Op.WHERE]
    # Each symbol costs work, so only so many get one as there are states.
    model.jumps, model.jump_lines = min(len(jumps), model.states) * model.has_tubes, jumps or [0]
    varying = 0 if jitters is None else model.disturbances + model.jumps + jitters
    model.symbols = model.first_push + varying
    # A sum over the symbols and a few more operations, with libm's error of a few roundings.
    model.rounding = (2 * model.symbols + 16) * roundoff
    _timing(model, problem.loop, geometry)
    _barrier(model, cbf.barrier, roundoff)
    return model


def _spaces(model: Model, problem: Problem, shape: Architecture, precision: int) -> None:
    domain, controls, pushes = problem.domain, problem.controls, problem.disturbances
    model.control_low = inward(controls.low, controls.high, precision)
    model.control_high = inward(controls.high, controls.low, precision)
    model.control_middle, model.control_half = controls.middle, controls.half
    model.actuation, model.has_round_controls = actuation_error(controls), controls.is_round
    model.inward = 1 - 4 * ROUNDOFF[precision]
    model.push_middle, model.push_half = pushes.middle, pushes.half
    model.low, model.high = domain.low, domain.high
    model.period = [
        width * wraps for width, wraps in zip(domain.width, domain.periodic, strict=True)
    ]
    model.farthest = [
        max(-low, high) + (MOST_TURNS[precision] - 1) * period if period else model.largest
        for low, high, period in zip(domain.low, domain.high, model.period, strict=True)
    ]
    model.may_leave = list(map(int, domain.may_leave))
    seams = [
        axis for axis in domain.seams if domain.names[axis] in problem.constraint.expression.symbols
    ]
    model.seams, model.seam_axes = len(seams), seams or [0]
    model.slight = [_SLIGHT * scale for scale in shape.scale]


def _programs(
    model: Model, geometry: Geometry, shape: Architecture, f: Program, torques: Program
) -> None:
    problem, domain = geometry.problem, geometry.problem.domain
    scaled = [
        (symbol(name) - center) * (1 / scale)
        for name, center, scale in zip(shape.states, shape.center, shape.scale, strict=True)
    ]
    pairs = list(zip(scaled, shape.periodic, strict=True))
    features = [apply("cos", z) if wraps else z for z, wraps in pairs]
    features += [apply("sin", z) for z, wraps in pairs if wraps]
    inputs = model.first_push + model.disturbances
    tapes = [ShieldTape(inputs, model.largest) for _ in range(5)]
    results = (
        tapes[0].results(f, inputs),
        [tapes[1].clearance(problem.allowed)],
        tapes[2].results(Program(domain.names, features), model.states),
        tapes[3].results(geometry.extent.depth.program, model.states),
        tapes[4].results(torques, model.first_push + len(problem.disturbances)),
    )
    lines, numbers, registers, counts = zip(*map(ShieldTape.finished, tapes, results), strict=True)
    model.lines = [int(entry) for part in lines for entry in part]
    model.numbers, model.registers = [entry for part in numbers for entry in part], max(counts)
    ends = np.cumsum([len(part) // LINE for part in lines]).tolist()
    model.constraint_start, model.features_start, model.features_end = ends[:3]
    model.distance_end, model.torques_end = ends[3:]
    model.derivatives, (model.clearance,), model.feature_registers = registers[:3]
    (model.distance,), model.torques = registers[3:]
    model.features = len(features)


def _timing(model: Model, loop: ControlLoop, geometry: Geometry) -> None:
    stretches, extent = loop.stretches, geometry.extent
    model.dt = loop.dt
    model.error, model.ages = sensed_error(geometry.problem), 1 + stretches[0].oldest
    model.queued, model.stretches = len(loop.queued), len(stretches)
    model.window = sum(each.end <= loop.step + loop.least_delay for each in stretches)
    model.next_call = [each.end for each in stretches].index(loop.step)
    model.seconds = [each.seconds for each in stretches]
    model.newest = [each.newest for each in stretches]
    model.oldest = [each.oldest for each in stretches]
    stiffness = Scales(geometry).stiffness
    model.substeps = [
        min(_MOST_SUBSTEPS, math.ceil(seconds * stiffness / _LONGEST_STEP))
        for seconds in model.seconds
    ]
    crossing = float((extent.speeds(extent.samples, steered=False) / extent.half).mean())
    rate = max(2 * geometry.problem.gamma, _EAGERNESS * crossing)
    model.decay, model.berth = min(_MOST_DECAY, -math.expm1(-rate * loop.longest_hold)), _BERTH


def _padded(layer: torch.nn.Module, inputs: int, outputs: int) -> list[float]:
    """The weights with a row for each input, and then the bias."""
    weight, bias = layer.state_dict().values()
    table = weight.new_zeros(inputs + 1, outputs)
    table[: weight.shape[1], : len(bias)], table[-1, : len(bias)] = weight.T, bias
    return table.flatten().tolist()


def _stacked(layers: torch.nn.ModuleList, features: int, width: int, outputs: int) -> list[float]:
    sizes = [features, *[width] * (len(layers) - 1), outputs]
    return [w for i, layer in enumerate(layers) for w in _padded(layer, *sizes[i : i + 2])]


def _barrier(model: Model, barrier: Barrier, roundoff: float) -> None:
    shape = barrier.architecture
    model.pieces, model.beta, model.depth = shape.pieces, shape.beta, len(shape.hidden)
    model.width, model.has_network = max((model.features, *shape.hidden)), bool(shape.hidden)
    model.network_rounding, model.widest_feature = (model.width + 16) * roundoff, _WIDEST_FEATURE
    weights, levels = [], []
    for piece in barrier.pieces():
        assert piece.quadratic is not None
        weights += [*piece.quadratic.weight.flatten().tolist(), *piece.quadratic.bias.tolist()]
        weights += _stacked(piece.layers, model.features, model.width, 1) if piece.layers else []
        levels.append(shield_level(shape.saturation) + model.network_rounding * _magnitude(piece))
    model.weights, model.level, model.piece_size = weights, levels, len(weights) // shape.pieces


def _magnitude(piece: Barrier) -> float:
    """What rounding is relative to: W with all signs positive, once for each pass over a layer."""
    assert piece.quadratic is not None
    z, beta = (
        piece.reference.new_full([piece.architecture.features], _WIDEST_FEATURE),
        piece.architecture.beta,
    )
    total = 1 + 2 * (piece.quadratic.weight.abs() @ z + piece.quadratic.bias.abs()).square().sum()
    for layer in piece.layers:
        z = layer.weight.abs() @ z + layer.bias.abs() + 1 / beta
    return float(total + 2 * len(piece.layers) * z.sum())


def set_policies(model: Model, policies: Sequence[Policy | None]) -> None:
    weights = []
    for policy in policies:
        assert policy is not None
        *hidden, outputs = (len(layer.bias) for layer in policy.layers)
        model.policy_depth, model.policy_width = len(hidden), max((model.features, *hidden))
        weights += _stacked(policy.layers, model.features, model.policy_width, outputs)
        weights += _padded(policy.feedback, model.features, outputs)
    model.policy_weights, model.policy_size = weights, len(weights) // len(policies)


def _policy_rounding(piece: Barrier, z: Tensor, rounding: float) -> Tensor:
    """Of its output, for features up to z. Neither tanh nor its slope exceeds 1."""
    assert piece.policy is not None
    size, error, feedback = z, 0 * z, piece.policy.feedback
    for layer in piece.policy.layers:
        size = layer.weight.abs() @ size + layer.bias.abs() + 1
        error, size = layer.weight.abs() @ error + rounding * size, torch.ones_like(size)
    return GAIN * (error + rounding * (feedback.weight.abs() @ z + feedback.bias.abs()))


def _remedy(precision: int) -> str:
    fix = "move the origin or choose units nearer to the safe set's size"
    return "use precision=64, or " * (precision == 32) + fix


def require_within_range(model: Model, precision: int) -> None:
    fix = _remedy(precision)
    tables = (
        model.numbers,
        model.low,
        model.high,
        model.control_low,
        model.control_high,
        model.push_half,
    )
    sizes = np.abs(np.concatenate(tables))
    if ((sizes > 4 * model.largest) | ((sizes > 0) & (sizes < model.tiny))).any():
        raise InputError(f"a number of the problem is beyond its range; {fix}", "precision")


def _require_within_proof(model: Model, cbf: CBF, geometry: Geometry, precision: int) -> None:
    """The proof left room for the backup's rounding. This is that it left enough."""
    problem, shape, error = cbf.problem, cbf.barrier.architecture, geometry.loop_error
    fix = _remedy(precision)
    if (excess := estimate_error(problem, precision) > error).any():
        name = problem.domain.names[int(excess.int().argmax())]
        raise InputError(f"it rounds {name} by more than the proof allows for; {fix}", "precision")
    low, high, center, scale = map(
        error.new_tensor, (*problem.allowed.bounds(), shape.center, shape.scale)
    )
    # Within one hold the state is in X, so the estimate is no farther from it than the error.
    z = (torch.maximum(high - center, center - low) + error) / scale
    z = torch.cat([z, z.new_ones(model.features - len(z))])
    rounding = (model.policy_width + 16) * ROUNDOFF[precision]
    pairs = zip(model.control_middle, model.control_half, strict=True)
    scaling = max(
        4 * ROUNDOFF[precision] * abs(middle) / (half or math.inf) for middle, half in pairs
    )
    worst = max(
        float(_policy_rounding(piece, z, rounding).norm()) for piece in cbf.barrier.pieces()
    )
    if not worst + scaling <= POLICY_ROUNDING:
        raise InputError(
            f"it rounds the backup policy by more than the proof allows for; {fix}", "precision"
        )
