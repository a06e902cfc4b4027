"""`frtcbf figures`: draw the figures that the paper computes."""

from frtcbf.cli.application import Config, output_folder, run_command

_FIGURES = (
    "initial_sets",
    "minimal_invariant_set",
    "learned_set",
    "learned_values",
    "value_functions",
)


def figures(config: Config) -> int:
    from frtcbf.cli.problems import shipped_problem
    from frtcbf.grid import GridSettings, solve
    from frtcbf.proof.loading import load
    from frtcbf.report import paper_figures
    from frtcbf.report.drawing import save
    from frtcbf.support.errors import InputError
    from frtcbf.support.files import new_folder, refuse_overwrite, require_writable, write_json
    from frtcbf.support.options import updated

    settings = updated(GridSettings(), config["grid"], "grid.")
    problem = shipped_problem("double_integrator")
    cbf = None if config["run"] is None else load(str(config["run"]))
    if cbf is not None and cbf.problem.differences(problem):
        raise InputError("its problem is not the paper's; train system=double_integrator", "run")
    folder = output_folder(config, "out") or new_folder("figures")
    if not (folder / "figures.json").exists():  # or else they are this command's own
        refuse_overwrite(*(folder / f"{name}.png" for name in _FIGURES), key="out")
    require_writable(folder)
    if cbf is None:
        from frtcbf.runs.fit import fit

        cbf = fit(problem, config["seed"], grow=False, logger={"mode": "disabled"}).cbf
    values = [
        solve(problem, kind, settings, progress=True)
        for kind in ("discounted_brt", "cbvf", "brt", "frt")
    ]
    kernel, tube = values[2:]
    cases = {"a": (problem, tube)}
    for name in "bcd":
        case = shipped_problem("double_integrator", f"paper_{name}")
        cases[name] = case, solve(case, "undiscounted_frt", settings, progress=True)
    learned = paper_figures.learned_barrier(cbf, tube, kernel)
    drawn = (
        paper_figures.initial_sets(cases),
        paper_figures.invariant_figure(problem, tube),
        *learned,
        paper_figures.four_values(problem, values),
    )
    for name, figure in zip(_FIGURES, drawn, strict=True):
        print(save(figure, folder / f"{name}.png"))
    write_json(folder / "figures.json", paper_figures.measurements(cbf, cases, kernel))
    return 0


def main() -> None:
    run_command("figures", figures)


if __name__ == "__main__":
    main()
