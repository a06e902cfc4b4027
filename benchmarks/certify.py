"""The whole train command on each problem: verdict, wall time, peak memory and size of the set.

python benchmarks/certify.py [SEEDS] [NAME_OR_FILE ...] [SEEDS NAME_OR_FILE ...] [key=value ...]

With KEEP_RUNS=DIR in the environment, the run folders are copied there. With JOBS=2, two runs go
at a time, each on one thread. With BASELINE=COMMIT, each run is also made with that commit's code.
"""

import compileall
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from common import ROOT, run_measured

COLUMNS = ("problem", "states", "verdict", "run, s", "proof, s", "% of X", "% of savable")
COLUMNS += ("also `sampled`, % of X", "% of hover", "MB")
POSITIONS = {"planar_quadrotor": "xz", "quadrotor_10d": "xyz", "quadrotor_12d": "xyz"}


def train(target, seed, overrides=(), code=ROOT):
    with tempfile.TemporaryDirectory() as folder:
        choice = (
            f"problem={Path(target).resolve()}" if Path(target).is_file() else f"system={target}"
        )
        command = ["-m", "frtcbf.train", choice, f"seed={seed}", f"run_dir={folder}", *overrides]
        seconds, megabytes, output = run_measured(command, cwd=code)  # which Python imports from
        if not (stored := Path(folder, "result.json")).exists():
            raise RuntimeError(output)
        if (kept := os.environ.get("KEEP_RUNS")) and code == ROOT:
            shutil.copytree(folder, Path(kept, f"{Path(target).stem}_{seed}"), dirs_exist_ok=True)
        result = json.loads(stored.read_text()) | {"seconds": seconds, "megabytes": megabytes}
        if target in POSITIONS and code == ROOT and result["safe_set"]:
            result["safe_set"]["share_of_hover"] = hover_share(folder, POSITIONS[target])
        return result


def hover_share(folder, positions):
    """Of the positions in X with all other states at 0, those in S."""
    import torch

    import frtcbf
    from frtcbf.support.tensors import Random

    cbf = frtcbf.load(folder)
    x = cbf.problem.domain.sample(200_000, Random("hover"))
    x *= torch.tensor([name in list(positions) for name in cbf.problem.domain.names])
    return float((cbf.value(x[cbf.problem.constraint.level(x) >= 0]) >= 0).double().mean())


def _size(result):
    """With a loop, that is the shield's room."""
    return result.get("shield") or result["safe_set"]


def row(results, baseline=None):
    def span(values, layout):
        low, high = format(min(values), layout), format(max(values), layout)
        return low if low == high else f"{low} to {high}"

    def shares(results, key):
        known = [_size(r).get(key) for r in results if r["verdict"] in ("proved", "sampled")]
        known = [100 * share for share in known if share is not None]
        return span(known, ".3g") if known else ""

    verdicts = [result["verdict"] for result in results]
    cells = [
        results[0]["problem"],
        str(len(results[0]["states"])),
        ", ".join(
            f"{name} {verdicts.count(name)}/{len(verdicts)}" for name in dict.fromkeys(verdicts)
        ),
        span([result["seconds"] for result in results], ".0f"),
        span([result["training"]["proof_seconds"] for result in results], ".1f"),
        shares(results, "share_of_constraint"),
        shares(results, "share_of_savable"),
        shares([each["larger"] for each in results if each.get("larger")], "share_of_constraint"),
        shares(results, "share_of_hover"),
        f"{max(result['megabytes'] for result in results):.0f}",
    ]
    if baseline:
        cells += [
            ", ".join(dict.fromkeys(result["verdict"] for result in baseline)),
            shares(baseline, "share_of_constraint"),
            f"{speed_up(results, baseline):.1f}",
        ]
    return "| " + " | ".join(cells) + " |"


def speed_up(results, baseline):
    ours, theirs = (sum(result["seconds"] for result in runs) for runs in (results, baseline))
    return theirs / ours


def checkout(commit, folder):
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True)
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return folder


def seeds_by_target(words):
    """A number holds for the targets that follow it. Without any, all shipped systems are meant."""
    seeds, counts = 3, {}
    for word in words:
        if word.isdigit():
            seeds = int(word)
        elif "=" not in word:
            counts[word] = seeds
    return counts or {path.stem: seeds for path in sorted((ROOT / "conf/system").glob("*.yaml"))}


def main(*words):
    overrides, jobs = [word for word in words if "=" in word], int(os.environ.get("JOBS", "1"))
    if jobs > 1:
        os.environ["OMP_NUM_THREADS"] = "1"
    commit, columns = os.environ.get("BASELINE"), COLUMNS
    columns += ("baseline's verdict", "its % of X", "speed-up") if commit else ()
    print("| " + " | ".join(columns) + " |\n|" + " --- |" * len(columns))
    ratios, has_failed = [], False
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(jobs) as pool:
        codes = [ROOT, checkout(commit, folder)] if commit else [ROOT]
        for code in codes:  # as an installation does, or each run would compile all the source
            compileall.compile_dir(Path(code, "frtcbf"), quiet=1)
        groups = [
            [
                pool.submit(train, target, seed, overrides, code)
                for seed in range(seeds)
                for code in codes
            ]
            for target, seeds in seeds_by_target(words).items()
        ]
        for runs in groups:
            if fault := next(filter(None, (run.exception() for run in runs)), None):
                print(fault, file=sys.stderr)  # now, since the other runs may take hours
                has_failed = True
                continue
            sides = [
                [run.result() for run in runs[side :: len(codes)]] for side in range(len(codes))
            ]
            print(row(*sides), flush=True)
            print([result["training"]["history"] for result in sides[0]], file=sys.stderr)
            ratios += [speed_up(*sides)] if commit else []
    if ratios:
        print(f"median speed-up: {statistics.median(ratios):.2f}")
    sys.exit(has_failed)


if __name__ == "__main__":
    main(*sys.argv[1:])
