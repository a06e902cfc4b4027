"""The whole train command on each problem: verdict, wall time, peak memory and size of the set.

python benchmarks/certify.py [SEEDS] [NAME_OR_FILE ...] [key=value ...]
"""

import json
import sys
import tempfile
from pathlib import Path

from common import ROOT, run_measured


def train(target, seed, overrides=()):
    with tempfile.TemporaryDirectory() as folder:
        choice = (
            f"problem={Path(target).resolve()}" if Path(target).is_file() else f"system={target}"
        )
        command = ["-m", "frtcbf.train", choice, f"seed={seed}", f"run_dir={folder}", *overrides]
        seconds, megabytes, output = run_measured(command)
        if not (stored := Path(folder, "result.json")).exists():
            raise RuntimeError(output)
        return json.loads(stored.read_text()) | {"seconds": seconds, "megabytes": megabytes}


def row(results):
    def span(values, layout):
        low, high = format(min(values), layout), format(max(values), layout)
        return low if low == high else f"{low} to {high}"

    verdicts = [result["verdict"] for result in results]
    cells = [
        results[0]["problem"],
        str(len(results[0]["states"])),
        ", ".join(
            f"{name} {verdicts.count(name)}/{len(verdicts)}" for name in dict.fromkeys(verdicts)
        ),
        span([result["seconds"] for result in results], ".0f"),
        span([result["training"]["proof_seconds"] for result in results], ".1f"),
        span([result["safe_set"]["volume"] for result in results], ".4g"),
        span([100 * result["safe_set"]["share_of_constraint"] for result in results], ".2g"),
        f"{max(result['megabytes'] for result in results):.0f}",
    ]
    return "| " + " | ".join(cells) + " |"


def main(seeds="3", *words):
    overrides = [word for word in words if "=" in word]
    targets = [word for word in words if "=" not in word]
    print("| problem | states | verdict | run, s | proof, s | volume of S | % of X | MB |")
    print("|" + " --- |" * 8)
    for target in targets or sorted(path.stem for path in (ROOT / "conf/system").glob("*.yaml")):
        results = [train(target, seed, overrides) for seed in range(int(seeds))]
        print(row(results), flush=True)
        print(
            [(r["training"]["attempts"], r["training"]["steps"]) for r in results], file=sys.stderr
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
