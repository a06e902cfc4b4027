"""The safety filter beside cbfpy, on the same trained barrier and the same states."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

# cbfpy's own advice for a CPU.
os.environ.update(
    JAX_ENABLE_X64="1",
    JAX_PLATFORMS="cpu",
    OPENBLAS_NUM_THREADS="1",
    XLA_FLAGS="--xla_cpu_multi_thread_eigen=false",
)

import cbfpy
import jax
import jax.numpy as jnp
import numpy as np

import frtcbf
from frtcbf.cli.problems import shipped_problem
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


def peer_filter(cbf):
    shape = cbf.barrier.architecture
    layers = [
        (jnp.array(layer.weight.numpy()), jnp.array(layer.bias.numpy()))
        for layer in cbf.barrier.layers
    ]

    class Config(cbfpy.CBFConfig):
        def f(self, z):
            return jnp.array([z[1], 0.0])

        def g(self, z):
            return jnp.array([[0.0], [1.0]])

        def h_1(self, z):
            hidden = (z - jnp.array(shape.center)) / jnp.array(shape.scale)
            for weight, bias in layers[:-1]:
                hidden = jax.nn.softplus(shape.beta * (weight @ hidden + bias)) / shape.beta
            return 1 - z @ z / 16 + (layers[-1][0] @ hidden + layers[-1][1])[:1] ** 2

        def alpha(self, h):
            return 2 * h

    return cbfpy.CBF.from_config(Config(n=2, m=1, u_min=[-1.0], u_max=[1.0])).safety_filter


def timings(function, calls):
    function(*calls[0])
    seconds = []
    for arguments in calls:
        start = time.perf_counter()
        function(*arguments)
        seconds.append(time.perf_counter() - start)
    return seconds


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
    options = {"run_dir": folder / "run", "grow": False, "logger": {"mode": "disabled"}}
    cbf = (
        frtcbf.load(run) if run else frtcbf.fit(shipped_problem("double_integrator"), **options).cbf
    )
    random = np.random.default_rng(0)
    x = random.uniform(-10, 10, (80_000, 2))
    x, nominal = x[cbf.value(x) >= 0][:10_000], random.uniform(-1, 1, (10_000, 1))
    safe, peer = frtcbf.SafetyFilter(cbf), peer_filter(cbf)
    vectorised, singles = jax.jit(jax.vmap(peer)), list(zip(x, nominal, strict=True))
    difference = np.abs(safe(x, nominal).control - vectorised(x, nominal))
    print(f"median difference of the controls: {np.median(difference):.1e}")
    groups = {
        "one state": {
            "cbfpy": timings(lambda *a: peer(*a).block_until_ready(), singles),
            "frtcbf from Python": timings(safe, singles),
            "frtcbf in C": c_timings(safe, x, nominal, folder),
            "frtcbf from Python, no compiler": timings(
                frtcbf.SafetyFilter(cbf, native=False), singles[:2000]
            ),
        },
        "10,000 states": {
            "cbfpy": timings(lambda *a: vectorised(*a).block_until_ready(), [(x, nominal)] * 100),
            "frtcbf from Python": timings(safe, [(x, nominal)] * 100),
        },
    }
    print("| call | filter | median, µs | 99th percentile, µs | speed-up |")
    print("|" + " --- |" * 5)
    for call, group in groups.items():
        for name, seconds in group.items():
            median, slow = 1e6 * np.percentile(seconds, [50, 99])
            ratio = np.median(group["cbfpy"]) / np.median(seconds)
            print(f"| {call} | {name} | {median:,.1f} | {slow:,.1f} | {ratio:.3g} |")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), *sys.argv[1:])
