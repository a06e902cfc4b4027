"""The default command and a fast paper-sized step, against the plain step of baseline.py."""

import statistics
import sys
import time

from baseline import plain_step_seconds
from certify import row, train


def fast_step_seconds(steps=6):
    """Everything that a step does, at the paper's network and batch sizes. The first is set-up."""
    import torch

    from frtcbf import BarrierModule
    from frtcbf.cli.problems import shipped_problem
    from frtcbf.learning.optimizers import make_optimizer
    from frtcbf.support.tensors import Random

    sampler = {"uniform": 40_000, "boundary": 5000, "inside": 0, "hard": 0, "epsilon": 0.05}
    module = BarrierModule(
        shipped_problem("double_integrator"),
        model={"head": "paper", "hidden": [512] * 3},
        loss={"form": "paper", "margin": 0},
        sampler=sampler,
        trainer={"warm_start": "none"},
    )
    optimizer, seconds = make_optimizer(module.barrier.parameters(), "adam", 1e-5), []
    for step in range(steps + 1):
        start = time.perf_counter()
        batch = module.sampler.draw(step, Random(step, dtype=torch.float32))
        optimizer.zero_grad()
        sum(module.loss_terms(batch).values()).backward()
        optimizer.step()
        seconds.append(time.perf_counter() - start)
    return statistics.mean(seconds[1:]), float(batch.acceptance)


def main(seeds="10"):
    # The commands go first: a child's peak memory starts from that of its parent.
    runs = [train("double_integrator", seed, ["grow=false"]) for seed in range(int(seeds))]
    baseline = statistics.median(plain_step_seconds(seed) for seed in range(3))
    fast, acceptance = fast_step_seconds()
    print(f"baseline step: {baseline:.1f} s (median of 3)")
    print(f"fast step: {fast:.2f} s, {baseline / fast:.1f} times faster, {acceptance:.1%} accepted")
    print(row(runs))
    for seed, run in enumerate(runs):
        seconds = run["seconds"]
        print(
            f"seed {seed}: {run['verdict']}, {seconds:.1f} s = {seconds / baseline:.2f} baseline "
            f"steps, proof {run['training']['proof_seconds'] / seconds:.1%} of it, "
            f"{run['megabytes']:.0f} MB"
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
