"""The safety filter beside cbfpy, on the same trained barrier and the same states."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import stored
from peer import batched, in_jax, peer_filter, print_timings, timings

import frtcbf
from frtcbf.control.c_source import c_files

TIMER = r"""
#define _POSIX_C_SOURCE 199309L
#include <stdio.h>
#include <time.h>
#include "cbf.h"
int main(void) {
    double row[3], u[1];
    while (fread(row, sizeof row, 1, stdin) == 1) {
        struct timespec start, end;
        clock_gettime(CLOCK_MONOTONIC, &start);
        cbf_filter(row, row + 2, u);
        clock_gettime(CLOCK_MONOTONIC, &end);
        printf("%.9f\n", (end.tv_sec - start.tv_sec) + 1e-9 * (end.tv_nsec - start.tv_nsec));
    }
    return 0;
}
"""


def c_timings(safe, x, nominal, folder):
    for name, text in (c_files(safe.law, "cbf") | {"timer.c": TIMER}).items():
        (folder / name).write_text(text)
    subprocess.run(
        ["cc", "-std=c99", "-O3", "timer.c", "cbf.c", "-o", "timer", "-lm"], cwd=folder, check=True
    )
    rows = np.hstack([x, nominal]).tobytes()
    done = subprocess.run([folder / "timer"], input=rows, capture_output=True, check=True)
    return list(map(float, done.stdout.split()))


def main(folder, run=None):
    cbf, random = frtcbf.load(run) if run else stored("double_integrator"), np.random.default_rng(0)
    x = random.uniform(-10, 10, (80_000, 2))
    x, nominal = x[cbf.value(x) >= 0][:10_000], random.uniform(-1, 1, (10_000, 1))
    safe, plain = frtcbf.SafetyFilter(cbf, dt=0), frtcbf.SafetyFilter(cbf, native=False, dt=0)
    peer = peer_filter(cbf.problem, [[0, 1], [0, 0]], [[0], [1]], in_jax(cbf))
    difference = np.abs(safe(x, nominal).control - batched(peer)(x, nominal))
    print(f"median difference of the controls: {np.median(difference):.1e}")
    filters = {"cbfpy": peer, "frtcbf": safe, "frtcbf, no compiler": plain}
    stepped = {
        "frtcbf, dt=0.01": frtcbf.SafetyFilter(cbf, dt=0.01),
        "frtcbf, dt=0.01, no compiler": frtcbf.SafetyFilter(cbf, dt=0.01, native=False),
    }
    narrow = list(zip(x.astype(np.float32), nominal[:, 0].astype(np.float32), strict=True))
    ours = {name: filters[name] for name in list(filters)[1:]}
    singles = timings(filters | stepped, list(zip(x, nominal, strict=True)))
    print_timings(
        {
            "one state": singles | {"exported C": c_timings(safe, x, nominal, folder)},
            "float32, a scalar control": {"cbfpy, as above": singles["cbfpy"]}
            | timings(ours, narrow),
            "10,000 states": timings(filters | {"cbfpy": batched(peer)}, [(x, nominal)] * 100),
        }
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), *sys.argv[1:])
