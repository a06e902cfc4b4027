"""The checker's test of a sweep beside VAMP's, on a Panda's motions among points.

python benchmarks/sweep.py RUN VAMP, where VAMP is the unpacked source release of vamp-planner.
It needs g++, and Debian's libeigen3-dev and pdqsort-dev.
"""

import ctypes
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from arms import clutter, panda
from scipy.spatial import KDTree

import frtcbf
from frtcbf.codegen.compiler import build_library
from frtcbf.codegen.portable import Table, assign
from frtcbf.codegen.translation.program import Translation
from frtcbf.shield.checker.clearance import Lookout, Scene, are_clear
from frtcbf.shield.checker.plan import Section
from frtcbf.shield.checker.world import World
from frtcbf.shield.engines import FLAGS
from frtcbf.shield.planner.model import TubeShield
from frtcbf.shield.worlds import as_fixed, tables_of

JOINTS, MOTIONS, ERROR = 7, 1000, 0.005
LENGTH, CUTS = 0.5, 32  # That is about a stop from full speed: its radians, and its calls.
READY = np.array([0, -0.785, 0, -2.356, 0, 1.571, 0.785])
# These are the flags of its own build.
VAMP_FLAGS = "-std=c++17 -O3 -march=native -fno-math-errno -fno-signed-zeros -fno-trapping-math"
LOOP = """static struct {} work;
void test_all(void *fixed, double *motions, int count, char *out)
{{ for (int k = 0; k < count; k++) out[k] = {}(&work, motions + 14 * k, fixed); }}
"""


class Work:
    def __init__(self, model: TubeShield) -> None:
        self.scene, self.lookout = Scene(model), Lookout(model)
        self.sections = [Section(model) for _ in range(CUTS)]


def is_clear(model: TubeShield, work: Work, motion: Table, fixed: World) -> bool:
    assign(work.scene.fixed, fixed)
    for call in range(CUTS):
        box = work.sections[call].box
        for i in range(JOINTS):
            step = (motion[JOINTS + i] - motion[i]) / CUTS
            box.low[i] = motion[i] + call * step + min(step, 0.0)
            box.high[i] = box.low[i] + abs(step)
    return are_clear(model, work.scene, work.lookout, work.sections, 0, CUTS, CUTS)


def ours(cbf):
    """A function that takes points, and gives one that tests motions among them."""
    shield = frtcbf.Shield(cbf)
    translation = Translation(shield.engine.model)
    entry = translation.entry(is_clear)
    source = "#include <math.h>\n" + translation.types() + translation.code({"": ""})
    source += LOOP.format(translation.structure(Work).name, entry.name)
    library = build_library({"sweep.c": source}, FLAGS, for_this_cpu=True)

    def among(points):
        tables = tables_of(cbf.problem, as_fixed(frtcbf.World(points=points)))
        shield.engine.index(tables)
        return lambda *more: library.test_all(shield.engine._world(tables), *more)

    return among


def vamp(folder):
    with tempfile.TemporaryDirectory() as build:
        command = ["g++", "-w", "-shared", "-fPIC", *VAMP_FLAGS.split(), "-o", f"{build}/vamp.so"]
        command += [f"-I{folder}/src/impl", "-I/usr/include/eigen3"]
        subprocess.run([*command, Path(__file__).with_suffix(".cpp")], check=True)
        library = ctypes.CDLL(f"{build}/vamp.so")

    def among(points):
        library.index_cloud(np.float32(points).ctypes, len(points), ctypes.c_float(ERROR))
        return library.test_all

    return among


def timed(function, *given):
    start = time.perf_counter()
    return function(*given), time.perf_counter() - start


def answers(test, motions):
    """And the least of five times for each, in microseconds."""
    out, motions = np.zeros(len(motions), bool), np.ascontiguousarray(motions)
    seconds = min(timed(test, motions.ctypes, len(out), out.ctypes)[1] for _ in range(5))
    return out, 1e6 * seconds / len(out)


if __name__ == "__main__":
    random, arm = np.random.default_rng(0), panda()
    starts = READY + random.uniform(-1, 1, (MOTIONS, JOINTS)) * [2.5, 0.9, 1, 0.6, 1, 1, 1]
    ways = random.normal(size=starts.shape)
    motions = np.c_[starts, starts + LENGTH * ways / np.linalg.norm(ways, axis=1, keepdims=True)]
    peers = {"frtcbf": ours(frtcbf.load(sys.argv[1])), "VAMP": vamp(sys.argv[2])}
    print("| points | test | index, ms | clear | of those touch | all, µs | clear for both, µs |")
    for count in (10_000, 100_000):
        points = clutter(count, random)
        points = points[np.hypot(*points[:, :2].T) > 0.2]  # VAMP tests the base too.
        tests, tree = {name: timed(each, points) for name, each in peers.items()}, KDTree(points)
        found = {name: answers(test, motions) for name, (test, _) in tests.items()}
        both = motions[found["frtcbf"][0] & found["VAMP"][0]]
        for name, (test, seconds) in tests.items():
            is_free, all_time = found[name]
            touch = sum(
                any(arm.to_points(q, tree, 1e-4) <= 0 for q in np.linspace(*np.split(each, 2), 9))
                for each in motions[is_free]
            )
            times = f"{all_time:.1f}", f"{answers(test, both)[1]:.1f}"
            cells = count, name, f"{1e3 * seconds:.0f}", is_free.sum(), touch, *times
            print("| " + " | ".join(map(str, cells)) + " |", flush=True)
