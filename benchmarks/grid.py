"""The grid solver beside hj_reachability: same grid, horizon and order, each in its own process.

Accuracy is intersection over union: with the exact FRT for the double integrator, and for Air3D
with hj_reachability's own solution on a grid twice as fine.
"""

import json
import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import run_measured

CASES = {"double_integrator": ((201, 201), 5.0), "air3d": ((51, 41, 50), 2.8)}
AIR3D = {
    "system": {
        "states": {"x": [-6, 20], "y": [-10, 10], "psi": [0, "2*pi"]},
        "periodic": ["psi"],
        "controls": {"u": [-1, 1]},
        "disturbances": {"d": [-1, 1]},
        "dynamics": {"x": "-5 + 5*cos(psi) + u*y", "y": "5*sin(psi) - u*x", "psi": "d - u"},
    },
    "sets": {"initial": "x >= 19", "constraint": "sqrt(x^2 + y^2) >= 5"},
    "gamma": 1,
}


def ours(case, shape, horizon, compiled):
    import warnings

    from frtcbf import GridSettings, Problem, solve
    from frtcbf.cli.problems import shipped_problem

    warnings.simplefilter("ignore")
    problem, kind = (Problem(AIR3D), "brt") if case == "air3d" else (shipped_problem(case), "undiscounted_frt")
    settings = GridSettings(points=list(shape), horizon=horizon, compile=compiled, device="cpu")
    return lambda: solve(problem, kind, settings).level < 0 if case == "air3d" else solve(problem, kind, settings).inside


def peer(case, shape, horizon):
    import hj_reachability as hj
    import jax.numpy as jnp

    class Reversed(hj.ControlAndDisturbanceAffineDynamics):
        def open_loop_dynamics(self, state, time):
            return jnp.array([-state[1], 0.0])

        def control_jacobian(self, state, time):
            return jnp.array([[0.0], [-1.0]])

        def disturbance_jacobian(self, state, time):
            return jnp.zeros((2, 1))

    def box(low, high):
        return hj.sets.Box(jnp.array(low), jnp.array(high))

    lattice = hj.Grid.from_lattice_parameters_and_boundary_conditions
    if case == "air3d":
        grid = lattice(box([-6.0, -10, 0], [20.0, 10, 2 * np.pi]), shape, periodic_dims=2)
        dynamics, start = hj.systems.Air3d(), jnp.linalg.norm(grid.states[..., :2], axis=-1) - 5
    else:
        grid = lattice(box([-10.0, -10], [10.0, 10]), shape)
        dynamics = Reversed("max", "min", box([-1.0], [1.0]), box([0.0], [0.0]))
        start = (grid.states**2).sum(-1) / 16 - 1
    tube = hj.solver.backwards_reachable_tube
    settings = hj.SolverSettings.with_accuracy("very_high", hamiltonian_postprocessor=tube)
    return lambda: np.asarray(hj.step(settings, dynamics, grid, 0.0, start, -horizon, progress_bar=False)) < 0


def measure(solver, case, path):
    shape, horizon = CASES[case]
    if solver == "reference":
        fine = (2 * shape[0] - 1, 2 * shape[1] - 1, 2 * shape[2])
        np.save(path, peer(case, fine, horizon)()[::2, ::2, ::2])
        return
    run = peer(case, shape, horizon) if solver == "peer" else ours(case, shape, horizon, solver == "compiled")
    seconds = []
    for _ in range(4):
        start = time.perf_counter()
        inside = run()
        seconds.append(time.perf_counter() - start)
    np.save(path, inside)
    print(json.dumps([seconds[0], float(np.median(seconds[1:]))]))


def exact_tube():
    p, v = np.meshgrid(*[np.linspace(-10, 10, 201)] * 2, indexing="ij")
    wing = (v > 0) & (v < 15**0.5) & (p > 0) & (p < np.minimum(4 + v**2 / 2, 8.5 - v**2 / 2))
    return (p**2 + v**2 < 16) | wing | wing[::-1, ::-1]


def main():
    print("| case | solver | first call, s | warm, s | speed-up | accuracy | agreement | MB |")
    print("|" + " --- |" * 8)
    with tempfile.TemporaryDirectory() as folder:
        os.environ["TORCHINDUCTOR_CACHE_DIR"] = folder  # so that the first call is a cold one
        path = str(Path(folder, "inside.npy"))
        for case in CASES:
            if case == "air3d":
                run_measured([__file__, "reference", case, path])
            truth = np.load(path) if case == "air3d" else exact_tube()
            for solver in ("peer", "compiled", "eager"):
                _, megabytes, output = run_measured([__file__, solver, case, path])
                first, warm = json.loads(next(line for line in output.splitlines() if line[:1] == "["))
                inside = np.load(path)
                if solver == "peer":
                    peer_warm, peer_inside = warm, inside
                accuracy, agreement = ((inside & other).sum() / (inside | other).sum() for other in (truth, peer_inside))
                name = "hj_reachability" if solver == "peer" else f"frtcbf, {solver}"
                print(
                    f"| {case} | {name} | {first:.1f} | {warm:.2f} | {peer_warm / warm:.1f} | "
                    f"{accuracy:.4f} | {agreement:.4f} | {megabytes:.0f} |",
                    flush=True,
                )


if __name__ == "__main__":
    measure(*sys.argv[1:]) if sys.argv[1:] else main()
