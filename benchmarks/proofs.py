"""The whole verify command on fixed barriers, and two commands beside an earlier commit's.

python benchmarks/proofs.py [COMMIT]

The commit is unpacked from this checkout's history. Nothing compiled is kept between processes, so
each time includes start-up and compilation.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from common import ROOT, run_measured

FIRST_ORDER = "fbf479e"  # the last release whose proofs were boxes in torch alone
SEEDS = 3


def run(source, command, *words):
    """`python -m` looks in the working folder first, so that picks the code."""
    os.chdir(source)
    return run_measured(["-m", f"frtcbf.{command}", *words])


def verify(source, name, scratch, *words):
    out = Path(scratch, "result.json")
    barrier = ROOT / "tests/barriers" / f"{name}.safetensors"
    seconds, megabytes, _ = run(source, "verify", f"run={barrier}", f"out={out}", *words)
    result = json.loads(out.read_text())
    proof, code = result["proof"], "this" if source == ROOT else source.name
    print(
        f"| {name} | {code} | {result['verdict']} | {proof['boxes']:,} | "
        f"{proof.get('certificates', 0):,} | {proof['seconds']:.1f} | {seconds:.1f} | "
        f"{megabytes:.0f} |",
        flush=True,
    )
    return seconds


def main(commit=FIRST_ORDER):
    with tempfile.TemporaryDirectory() as scratch:
        earlier = Path(scratch, commit)
        earlier.mkdir()
        archive = subprocess.run(
            ["git", "-C", ROOT, "archive", commit], capture_output=True, check=True
        )
        subprocess.run(["tar", "-x", "-C", earlier], input=archive.stdout, check=True)
        subprocess.run(
            [sys.executable, "-m", "compileall", "-q", earlier / "frtcbf", ROOT / "frtcbf"],
            check=True,
        )
        print("| barrier | code | verdict | boxes | certificates | proof, s | command, s | MB |")
        print("|" + " --- |" * 8)
        for name in ("quadrotor_10d", "quadrotor_12d", "scg_crazyflie_2d"):
            verify(ROOT, name, scratch)
        now = verify(ROOT, "gym_pole", scratch)
        before = verify(earlier, "gym_pole", scratch, "proof.seconds=3600")
        print(f"gym_pole: {before / now:.1f} times faster", flush=True)
        seconds = {ROOT: [], earlier: []}
        for seed in range(SEEDS):
            for source, times in seconds.items():
                words = ("grow=false", f"seed={seed}", f"run_dir={scratch}/{source.name}_{seed}")
                times.append(run(source, "train", "system=double_integrator", *words)[0])
        now, before = map(statistics.mean, seconds.values())
        print(
            f"double_integrator, mean of {SEEDS} runs: {now:.1f} s, and {before:.1f} s at {commit}"
        )
        os.chdir(ROOT)


if __name__ == "__main__":
    main(*sys.argv[1:])
