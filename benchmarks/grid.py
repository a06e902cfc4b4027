"""The grid solver beside hj_reachability: same grid, horizon and order, each in its own process.

Accuracy is intersection over union: with the exact FRT for the double integrator, and for Air3D
with hj_reachability's own solution on a grid twice as fine. Points exactly on the FRT's edge,
which rounding decides, are left out. `finer` has twice the headings.
"""

import json
import sys
import tempfile
import time
import warnings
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


def ours(case, shape, horizon, solver):
    import torch

    from frtcbf import GridSettings, Problem, solve
    from frtcbf.cli.problems import shipped_problem
    from frtcbf.grid.mesh import Mesh

    warnings.simplefilter("ignore")
    backward = case == "air3d"
    problem = Problem(AIR3D) if backward else shipped_problem(case)
    points = [*shape[:-1], shape[-1] * (2 if solver == "finer" else 1)]
    settings = GridSettings(
        points, horizon=horizon, compile=False if solver == "eager" else None, device="cpu"
    )
    states = Mesh(problem.domain, shape, torch.device("cpu"), torch.float64).states()

    def run():
        level = solve(problem, "brt" if backward else "undiscounted_frt", settings).level_at(states)
        return (level < 0 if backward else level > 0).numpy()

    return run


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
    return lambda: (
        np.asarray(hj.step(settings, dynamics, grid, 0.0, start, -horizon, progress_bar=False)) < 0
    )


def measure(solver, case, path):
    shape, horizon = CASES[case]
    if solver == "reference":
        fine = (2 * shape[0] - 1, 2 * shape[1] - 1, 2 * shape[2])
        np.save(path, peer(case, fine, horizon)()[::2, ::2, ::2])
        return
    run = peer(case, shape, horizon) if solver == "peer" else ours(case, shape, horizon, solver)
    seconds = []
    for _ in range(4):
        start = time.perf_counter()
        inside = run()
        seconds.append(time.perf_counter() - start)
    np.save(path, inside)
    print(json.dumps([seconds[0], float(np.median(seconds[1:]))]))


def exact_tube():
    """In integers, tenths of a unit: the FRT, and the points that are not exactly on its edge."""
    p, v = np.meshgrid(*[np.arange(-100, 101)] * 2, indexing="ij")
    room = np.minimum(800 + v**2, 1700 - v**2) - 20 * p
    wing = np.where((v >= 0) & (v**2 < 1500) & (p > 0), room, -1)
    level = np.maximum(1600 - p**2 - v**2, np.maximum(wing, wing[::-1, ::-1]))
    return level > 0, level != 0


def main(*cases):
    print("| case | solver | cold, s | speed-up | warm, s | speed-up | accuracy | agreement | MB |")
    print("|" + " --- |" * 9)
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "inside.npy"))
        for case in cases or CASES:
            if case == "air3d":
                run_measured([__file__, "reference", case, path])
            truth, counted = (np.load(path), True) if case == "air3d" else exact_tube()
            for solver in ("peer", "default", "eager", "finer")[: 3 + (case == "air3d")]:
                _, megabytes, output = run_measured([__file__, solver, case, path])
                first, warm = json.loads(
                    next(line for line in output.splitlines() if line[:1] == "[")
                )
                inside = np.load(path)
                if solver == "peer":
                    peer_first, peer_warm, peer_inside = first, warm, inside
                accuracy, agreement = (
                    (inside & other & counted).sum() / ((inside | other) & counted).sum()
                    for other in (truth, peer_inside)
                )
                name = "hj_reachability" if solver == "peer" else f"frtcbf, {solver}"
                print(
                    f"| {case} | {name} | {first:.2f} | {peer_first / first:.1f} | "
                    f"{warm:.2f} | {peer_warm / warm:.1f} | "
                    f"{accuracy:.4f} | {agreement:.4f} | {megabytes:.0f} |",
                    flush=True,
                )


if __name__ == "__main__":
    measure(*sys.argv[1:]) if len(sys.argv) == 4 else main(*sys.argv[1:])
