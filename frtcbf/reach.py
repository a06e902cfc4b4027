"""`frtcbf reach`: solve a value function on a grid."""

import warnings

from frtcbf.cli.application import Config, output_folder, run_command


def reach(config: Config) -> int:
    from frtcbf.cli.problems import chosen_problem
    from frtcbf.grid.settings import GridSettings
    from frtcbf.grid.solver import GridWarning, solve
    from frtcbf.report.drawing import save
    from frtcbf.report.grid_plots import TITLES, value_figure
    from frtcbf.report.summary import as_text
    from frtcbf.support.files import new_folder, refuse_overwrite, require_writable
    from frtcbf.support.options import updated

    problem, settings = chosen_problem(config), updated(GridSettings(), config["grid"], "grid.")
    folder = output_folder(config, "run_dir")
    if folder is not None:
        refuse_overwrite(
            *(folder / name for name in ("value.npz", "value.png", "result.json")), key="run_dir"
        )
        require_writable(folder)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GridWarning)  # they are printed below
        solution = solve(problem, config["value"], settings, progress=True)
    folder = folder or new_folder(problem.name, "reach_")
    solution.save(folder / "value.npz")
    problem.leave_copy(folder)
    save(value_figure(problem, solution), folder / "value.png")
    shape = " x ".join(map(str, solution.value.shape))
    name = "FRT" if solution.is_forward else "viability kernel"
    lines = [
        ("value", f"{TITLES[solution.kind]} on {shape} points"),
        (name, f"volume {solution.volume:.5g}"),
        ("solved", f"to time {solution.horizon:.3g} in {solution.seconds:.1f} s"),
        *(("warning", message) for message in solution.warnings()),
        ("files", f"{folder} (value.npz, value.png)"),
    ]
    print(as_text(lines))
    return 0


def main() -> None:
    run_command("reach", reach)


if __name__ == "__main__":
    main()
