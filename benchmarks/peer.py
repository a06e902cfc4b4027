"""cbfpy's filter around one of our barriers, and the timing of calls."""

import os
import time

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


def in_jax(cbf):
    """W of a barrier without periodic states; the paper's head is the double integrator's."""
    shape = cbf.barrier.architecture
    assert not (shape.saturation or any(shape.periodic))

    def piece(weights, x):
        z = hidden = (x - jnp.array(shape.center)) / jnp.array(shape.scale)
        for index in range(len(shape.hidden) + 1):
            before = weights[f"layers.{index}.weight"] @ hidden + weights[f"layers.{index}.bias"]
            hidden = jax.nn.softplus(shape.beta * before) / shape.beta
        if shape.head == "paper":
            return 1 - x @ x / 16 + before[0] ** 2
        residual = weights["quadratic.weight"] @ z + weights["quadratic.bias"]
        return 1 - residual @ residual + before[0]

    pieces = [
        {name: jnp.array(weight.numpy()) for name, weight in each.state_dict().items()}
        for each in cbf.barrier.pieces()
    ]
    return lambda x: jnp.max(jnp.stack([piece(weights, x) for weights in pieces]))


def peer_filter(problem, drift, gain, barriers, *example):
    """x' = drift x + gain u. `barriers` takes x and arguments like `example`."""

    class Config(cbfpy.CBFConfig):
        def f(self, z, *arguments):
            return jnp.array(drift, float) @ z

        def g(self, z, *arguments):
            return jnp.array(gain, float)

        def h_1(self, z, *arguments):
            return jnp.atleast_1d(barriers(z, *arguments))

        def alpha(self, h, *arguments):
            return problem.gamma * h

    controls = problem.controls
    config = Config(
        len(problem.domain), len(controls), controls.low, controls.high, init_args=example
    )
    return cbfpy.CBF.from_config(config).safety_filter


def batched(function):
    return jax.jit(jax.vmap(function))


def timings(functions, calls, rounds=10):
    """Seconds for each call of each function. They take turns, since the machine's speed drifts."""
    seconds = {name: [] for name in functions}
    for part in np.array_split(np.arange(len(calls)), rounds):
        for name, function in functions.items():
            jax.block_until_ready(function(*calls[0]))
            for index in part:
                start = time.perf_counter()
                result = function(*calls[index])
                if name.startswith("cbfpy"):
                    result.block_until_ready()
                seconds[name].append(time.perf_counter() - start)
    return seconds


def print_timings(groups):
    """Each speed-up is over the first filter of its group."""
    print("| call | filter | median, µs | 99th percentile, µs | speed-up |")
    print("|" + " --- |" * 5)
    for call, group in groups.items():
        for name, seconds in group.items():
            median, slow = 1e6 * np.percentile(seconds, [50, 99])
            ratio = np.median(next(iter(group.values()))) / np.median(seconds)
            print(f"| {call} | {name} | {median:,.1f} | {slow:,.1f} | {ratio:.3g} |", flush=True)
