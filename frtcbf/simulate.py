"""`python -m frtcbf.simulate`: closed-loop rollouts with and without the filter."""

from frtcbf.cli.application import Config, output_folder, required_path, run_command

FORMAT_VERSION = 1


def simulate(config: Config) -> int:
    from frtcbf.control.rollouts import Simulation, SimulationSettings
    from frtcbf.files import (
        new_folder,
        refuse_overwrite,
        require_writable,
        write_arrays,
        write_json,
    )
    from frtcbf.options import checked, updated
    from frtcbf.proof.loading import load
    from frtcbf.report.drawing import save
    from frtcbf.report.rollout_plots import RolloutPlots
    from frtcbf.report.summary import as_text

    cbf = load(required_path(config, "run", "DIR"))
    options = {key: value for key, value in config.items() if key not in ("run", "out", "animate")}
    animate = checked(config["animate"], bool, "animate")
    simulation = Simulation(cbf, updated(SimulationSettings(), options))
    folder = output_folder(config, "out") or new_folder(cbf.problem.name, "simulate_")
    refuse_overwrite(folder / "simulation.json", folder / "trajectories.npz", key="out")
    require_writable(folder)
    runs = {"filtered": simulation.run(True, True), "unfiltered": simulation.run(False, True)}

    about = {"format_version": FORMAT_VERSION, "states": cbf.problem.domain.names}
    arrays = {
        f"{name}_{part}": getattr(run, part).numpy()
        for name, run in runs.items()
        for part in ("states", "controls", "values", "violated")
    }
    write_arrays(
        folder / "trajectories.npz", about | arrays | {"time": runs["filtered"].time.numpy()}
    )
    summaries = {name: run.summary for name, run in runs.items()}
    settings = options | {"duration": simulation.duration}
    write_json(
        folder / "simulation.json",
        about | summaries | {"settings": settings, "caveat": cbf.problem.caveat},
    )
    plots = RolloutPlots(cbf, runs)
    save(plots.figure(), folder / "rollouts.png")
    if animate:
        plots.animate(folder / "rollouts.gif")

    outcome = "{violations} of {rollouts} rollouts leave X; lowest W {lowest_value:.3g}"
    lines = [(name, outcome.format(**summary)) for name, summary in summaries.items()]
    filtered = summaries["filtered"]
    statuses = ", ".join(
        f"{name} {count:,}" for name, count in filtered["statuses"].items() if count
    )
    lines.append(
        ("filter acted", f"in {100 * filtered['share_filtered']:.1f}% of steps ({statuses})")
    )
    lines += [("caveat", cbf.problem.caveat)] * bool(cbf.problem.caveat)
    print(
        as_text([*lines, ("files", f"{folder} (rollouts.png, trajectories.npz, simulation.json)")])
    )
    return 3 if filtered["violations"] else 0


def main() -> None:
    run_command("simulate", simulate)


if __name__ == "__main__":
    main()
