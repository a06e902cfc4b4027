"""The figures that the paper computes, for its double integrator."""

import math

import numpy as np
import torch
from matplotlib.figure import Figure

from frtcbf.barrier.cbf import CBF
from frtcbf.grid.solution import ValueFunction
from frtcbf.problem.geometry import Geometry
from frtcbf.problem.problem import Problem
from frtcbf.report.barrier_plots import BarrierPlots
from frtcbf.report.drawing import SAFE_FILL, STYLES, Plane, legend, panels
from frtcbf.report.grid_plots import TITLES, draw_value
from frtcbf.support.tensors import CPU


def _plane(problem: Problem, points: int = 400) -> Plane:
    return Plane(
        problem.domain, (0, 1), torch.zeros(2, dtype=torch.float64, device=CPU), points=points
    )


def initial_sets(cases: dict[str, tuple[Problem, ValueFunction]]) -> Figure:
    figure, all_axes = panels(2 * len(cases), 3.0, 3.0, len(cases))
    for column, (name, (problem, tube)) in enumerate(cases.items()):
        plane, above, below = _plane(problem), all_axes[column], all_axes[len(cases) + column]
        initial, reached = plane.sample(problem.initial.level), plane.sample(tube.level_at)
        plane.fill(above, initial, "#f8dfec")
        plane.fill(below, reached, "#dce8fa")
        plane.outline(below, reached, "FRT of C")
        for axes, title in (
            (above, f"({name}) C"),
            (below, f"({name}) FRT, area {tube.volume:.2f}"),
        ):
            plane.outline(axes, initial, "initial set C")
            plane.label(axes, title)
    legend(figure)
    return figure


def minimal_invariant_level(problem: Problem, plane: Plane) -> np.ndarray:
    """A level function of the least invariant set around the double integrator's disc.

    No trajectory stops sooner than under full braking, so the set is the disc with the braking
    arcs that leave it, each followed to v = 0. There the state can rest.
    """
    x, brake = plane.states, problem.controls.high[0]
    push = -x[..., 1:].sign() * brake
    duration = problem.domain.high[1] / brake
    levels = [
        problem.initial.level(problem.dynamics.step(x, push, x[..., :0], -time))
        for time in np.linspace(0, duration, 200).tolist()
    ]
    return torch.stack(levels).amax(0).numpy()


def invariant_figure(problem: Problem, tube: ValueFunction) -> Figure:
    figure, (axes,) = panels(1, 5.6, 4.6)
    plane = _plane(problem)
    level = minimal_invariant_level(problem, plane)
    plane.fill(axes, level)
    axes.contour(*plane.ticks, level, [0], colors=STYLES["safe set S"]["color"], linewidths=1.4)
    axes.fill(
        [],
        [],
        facecolor=SAFE_FILL,
        edgecolor=STYLES["safe set S"]["color"],
        label="minimal invariant set",
    )
    plane.outline(axes, plane.sample(tube.level_at), "FRT of C")
    plane.outline(axes, plane.sample(problem.initial.level), "initial set C")
    plane.label(axes)
    legend(figure)
    return figure


def learned_barrier(cbf: CBF, tube: ValueFunction, kernel: ValueFunction) -> tuple[Figure, Figure]:
    plots = BarrierPlots(cbf, Geometry(cbf.problem), tube, ("grid", kernel.level_at))
    return plots.safe_set(), plots.values()


def four_values(problem: Problem, solutions: list[ValueFunction]) -> Figure:
    figure, all_axes = panels(2 * len(solutions), 3.5, 2.9, len(solutions))
    plane = _plane(problem, 240)
    line = Plane(problem.domain, (0,), plane.through + plane.through.new_tensor([0, 2]), points=600)
    for column, solution in enumerate(solutions):
        above, below = all_axes[column], all_axes[len(solutions) + column]
        draw_value(figure, above, plane, problem, solution)
        above.set_title(TITLES[solution.kind])
        below.axhline(0, color="#bbbbbb", linewidth=0.8)
        below.plot(line.ticks[0], solution.interpolate(line.states).value, color="#333333")
        below.set(ylabel="value", ylim=(-1.1, 1.1))
        line.label(below)
    legend(figure)
    return figure


def measurements(
    cbf: CBF, cases: dict[str, tuple[Problem, ValueFunction]], kernel: ValueFunction
) -> dict[str, object]:
    """The numbers behind the figures."""
    problem, tube = cases["a"]
    states, cell = tube.mesh.states(), tube.mesh.spacing[0] * tube.mesh.spacing[1]
    plots, plane = BarrierPlots(cbf, Geometry(problem)), _plane(problem)
    values = cbf.value(states).numpy()
    return {
        "format_version": 1,
        "initial_area": {
            name: cell * int((case.initial.level(states) > 0).sum())
            for name, (case, _) in cases.items()
        },
        "frt_area": {name: solution.volume for name, (_, solution) in cases.items()},
        "minimal_invariant_area": math.prod(problem.domain.width)
        * float((minimal_invariant_level(problem, plane) >= 0).mean()),
        "kernel_area": kernel.volume,
        "verdict": cbf.verdict,
        "learned_area": cell * int((values >= 0).sum()),
        "lowest_boundary_hamiltonian": float(plots.hamiltonian(plots.safe.boundary).min()),
        "largest_excess_of_value_over_barrier": float((tube.value - values.clip(min=0)).max()),
    }
