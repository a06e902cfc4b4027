"""The report: one HTML page that needs no other file."""

import base64
from pathlib import Path
from typing import Any

from frtcbf.barrier.cbf import CBF
from frtcbf.barrier.network import Barrier
from frtcbf.grid.viability import coarse_solution
from frtcbf.problem.geometry import Geometry
from frtcbf.problem.problem import Problem
from frtcbf.problem.sampling import Level
from frtcbf.report.barrier_plots import BarrierPlots
from frtcbf.report.body_plots import body_figure
from frtcbf.report.drawing import save
from frtcbf.report.summary import describe_result
from frtcbf.report.templating import render
from frtcbf.report.training_plots import training_curves
from frtcbf.report.tube_plots import TubePlots
from frtcbf.shield.room import Room
from frtcbf.support.files import write_atomically

REPORT = "report.html"
_CAPTIONS = {
    "body": (
        "The body",
        "The shapes that the shield keeps clear of all things, in the middle of X. A mesh is "
        "shown by its cover.",
    ),
    "safe_set": (
        "The safe set",
        "S is green. What could be saved beyond it is orange; the viability kernel is all that any "
        "controller can keep in X. The Hamiltonian is the fastest rise of W that the control can "
        "force; on the boundary it must be above 0. The FRT (forward reachable tube) holds C and "
        "the states that cannot be reached but through C. Any FRT and kernel come from a grid. "
        "A purple line bounds a larger set in which no violation was found, but that has no proof.",
    ),
    "room": (
        "The shield's room",
        "Slices through the middle of C. A first call is ok in the green part. A cross marks a "
        "state of C where it is not, if one was found.",
    ),
    "tubes": (
        "Tubes",
        "The plans of first calls from a few states near the edge of the room. Each band holds "
        "the true state under every sensor error, delay and disturbance. From its dot on, a plan "
        "repeats for ever. Dashed lines are the farthest that X reaches along that state.",
    ),
    "projections": (
        "Projections",
        "Samples of the boundary of S, and of C, seen along all other states.",
    ),
    "values": (
        "W beside the level functions",
        "Along each state, through the middle of C. h_C is at least 0 just on C, and h_X just on "
        "X. Any V_\u03b3 is the discounted value function of the FRT, and above 0 just on that.",
    ),
    "proof": (
        "The check",
        "A counterexample, which is a state that breaks a condition; or else the boxes that the "
        "proof split the states into, which are small where a margin is; or else where it stopped.",
    ),
    "training": (
        "Training",
        "A loss term is 0 when every sample has its margin. The loss jumps where its terms change: "
        "W is fitted to a rough value function, the guide, and then repaired until it meets the "
        "conditions. A solid line starts a new attempt, from new weights.",
    ),
}
_BACKUP_TRAINING = (
    "Training",
    "The costs of the backup policy's rollouts: of leaving X, of not coming to rest, of stopping "
    "near the edge, and of effort. The rollouts grow longer at first, so a cost may rise. Then W "
    "is fitted to what they save, and repaired. It only steers, so its margins may stay below 0.",
)


def _variables(problem: Problem) -> list[tuple[str, str, str, str]]:
    domain, dynamics = problem.domain, problem.dynamics
    rows = [
        (
            name,
            "state",
            f"[{low:.6g}, {high:.6g}]",
            "periodic" if wraps else "may leave" if leaves else "",
        )
        for name, low, high, wraps, leaves in zip(
            domain.names, domain.low, domain.high, domain.periodic, domain.may_leave, strict=True
        )
    ]
    linear = dynamics.linear_controls.names + dynamics.linear_disturbances.names
    for role, inputs in (("control", problem.controls), ("disturbance", problem.disturbances)):
        for name, low, high in zip(inputs.names, inputs.low, inputs.high, strict=True):
            note = f"{inputs.shape}; enters {'affinely' if name in linear else 'nonlinearly'}"
            rows.append((name, role, f"[{low:.6g}, {high:.6g}]", note))
    return rows


def write_report(
    folder: Path,
    cbf: CBF,
    geometry: Geometry,
    result: dict[str, Any],
    boxes: list[Any],
    metrics: list[dict[str, float]],
    savable: tuple[str, Level] | None,
    room: Room | None = None,
    larger: Barrier | None = None,
) -> list[Path]:
    """Write the page, and give the paths of its pictures. `savable` is a method and its level."""
    problem = cbf.problem
    if cbf.is_steering_only and room:
        tubes = TubePlots(room)
        figures = {"room": tubes.room(result), "tubes": tubes.tubes()}
        figures["body"] = (
            body_figure(problem, geometry.extent.center.numpy()) if problem.body else None
        )
    else:
        plots = BarrierPlots(cbf, geometry, coarse_solution(problem, "frt"), savable, larger)
        figures = {
            "safe_set": plots.safe_set(room),
            "projections": plots.projections() if len(problem.domain) > 2 else None,
            "values": plots.values(),
            "proof": plots.proof(result, boxes),
        }
    figures["training"] = training_curves(metrics)
    paths = [
        save(figure, folder / "plots" / f"{name}.png") for name, figure in figures.items() if figure
    ]
    captions = _CAPTIONS | ({"training": _BACKUP_TRAINING} if cbf.is_steering_only else {})
    page = render(
        "report.html",
        problem=problem,
        result=result,
        has_tubes=cbf.is_steering_only,
        lines=describe_result(result)[1:],
        pictures=[(*captions[path.stem], _encoded(path)) for path in paths],
        variables=_variables(problem),
    )
    write_atomically(folder / REPORT, page)
    return paths


def notebook_card(folder: Path, result: dict[str, Any]) -> str:
    """The summary and the picture of the safe set, as a piece of HTML."""
    path = folder / "plots" / ("safe_set.png" if result["safe_set"] else "room.png")
    picture = _encoded(path) if path.exists() else None
    return render("card.html", lines=describe_result(result), folder=folder, picture=picture)


def _encoded(picture: Path) -> str:
    return base64.b64encode(picture.read_bytes()).decode()
