"""Time and peak memory of a command at its usual size, and at ten times that."""

import tempfile

from common import run_measured


def main():
    with tempfile.TemporaryDirectory() as folder:
        run_measured(["-m", "frtcbf.train", "grow=false", f"run_dir={folder}/run"])
        train = [
            "frtcbf.train",
            "grow=false",
            "trainer.max_steps=200",
            "trainer.stop_when_valid=false",
        ]
        batch = ["sampler.uniform=5120", "sampler.boundary=5120", "sampler.inside=2560"]
        cases = {
            "batch (200 steps)": (train, batch, "run_dir"),
            "grid points (to time 1)": (
                ["frtcbf.reach", "grid.compile=false", "grid.horizon=1"],
                ["grid.points=636"],
                "run_dir",
            ),
            "rollouts (3 s)": (
                ["frtcbf.simulate", f"run={folder}/run", "duration=3"],
                ["rollouts=10000"],
                "out",
            ),
        }
        print("| size | usual, s | ten times, s | usual, MB | ten times, MB |")
        print("|" + " --- |" * 5)
        for index, (name, (words, larger, key)) in enumerate(cases.items()):
            usual, large = (
                run_measured(["-m", *words, *more, f"{key}={folder}/{index}_{len(more)}"])
                for more in ([], larger)
            )
            print(f"| {name} | {usual[0]:.0f} | {large[0]:.0f} | {usual[1]:.0f} | {large[1]:.0f} |")


if __name__ == "__main__":
    main()
