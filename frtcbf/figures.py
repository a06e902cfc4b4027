"""`frtcbf figures`: draw W and its boundary for any runs, and the paper's other figures."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from frtcbf.cli.application import Config, output_folder, paths, run_command

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from frtcbf.barrier.cbf import CBF
    from frtcbf.grid import GridSettings

_OF_THE_PAPER = (
    "initial_sets",
    "minimal_invariant_set",
    "learned_set",
    "learned_values",
    "value_functions",
)
_FORMATS = ("png", "pdf")


def figures(config: Config) -> int:
    from frtcbf.cli.problems import shipped_problem
    from frtcbf.grid import GridSettings
    from frtcbf.proof.loading import load
    from frtcbf.report.barrier_figures import barrier_figure
    from frtcbf.report.drawing import save
    from frtcbf.support.errors import InputError
    from frtcbf.support.files import new_folder, refuse_overwrite, require_writable, write_json
    from frtcbf.support.options import updated

    settings = updated(GridSettings(), config["grid"], "grid.")
    problem = shipped_problem("double_integrator")
    barriers = {str(path): load(path) for path in paths(config, "run", required=False)}
    if len({cbf.problem.domain.names for cbf in barriers.values()}) > 1:
        raise InputError("these runs have different states; draw each on its own", "run")
    folder = output_folder(config, "out") or new_folder("figures")
    if not (folder / "figures.json").exists():  # or else they are this command's own
        names = (f"{name}.{kind}" for name in ("barrier", *_OF_THE_PAPER) for kind in _FORMATS)
        refuse_overwrite(*(folder / name for name in names), key="out")
    require_writable(folder)
    if not barriers:
        from frtcbf.runs.fit import fit

        run = fit(problem, config["seed"], grow=False, logger={"mode": "disabled"})
        barriers = {problem.name: run.cbf}
    drawn, numbers = {"barrier": barrier_figure(barriers)}, dict[str, Any](format_version=1)
    first, *others = barriers.values()
    if not (others or first.problem.differences(problem)):
        more, numbers = _of_the_paper(first, settings)
        drawn |= zip(_OF_THE_PAPER, more, strict=True)
    for name, figure in drawn.items():
        print(*(save(figure, folder / f"{name}.{kind}") for kind in _FORMATS))
    write_json(folder / "figures.json", numbers | {"runs": list(barriers)})
    return 0


def _of_the_paper(cbf: CBF, settings: GridSettings) -> tuple[list[Figure], dict[str, Any]]:
    """Those that only its double integrator has, and the numbers behind them."""
    from frtcbf.cli.problems import shipped_problem
    from frtcbf.grid import solve
    from frtcbf.report import paper_figures

    problem = cbf.problem
    values = [
        solve(problem, kind, settings, progress=True)
        for kind in ("discounted_brt", "cbvf", "brt", "frt")
    ]
    kernel, tube = values[2:]
    cases = {"a": (problem, tube)}
    for name in "bcd":
        case = shipped_problem("double_integrator", f"paper_{name}")
        cases[name] = case, solve(case, "undiscounted_frt", settings, progress=True)
    drawn = [
        paper_figures.initial_sets(cases),
        paper_figures.invariant_figure(problem, tube),
        *paper_figures.learned_barrier(cbf, tube, kernel),
        paper_figures.four_values(problem, values),
    ]
    return drawn, paper_figures.measurements(cbf, cases, kernel)


def main() -> None:
    run_command("figures", figures)


if __name__ == "__main__":
    main()
