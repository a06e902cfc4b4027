"""A wheeled robot with a body: BARN's worlds, a crowd, and walls. See docs/benchmarks.md.

wheels.py RUN barn BARN.csv | corners BARN.csv | crowd TRACKS.txt | walls MAP.yaml ... | size
"""

import sys
from pathlib import Path

import numpy as np
import yaml
from common import ROOT
from PIL import Image
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

import frtcbf
from frtcbf import World

sys.path.append(str(ROOT / "tests/shield"))
from driving import drive, fastest, laser, rows, to_cells, to_discs, toward, tracked

START, GOAL, PERSON, TOUCH = -2.25 + 3j, -2.25 + 13j, 0.25, 0.1


def report(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def calls(trips):
    seconds = np.concatenate([each.seconds for each in trips]) * 1e3
    return f"{np.median(seconds):.2f}", f"{np.quantile(seconds, 0.99):.2f}"


def median_time(trips):
    return f"{np.median([each.arrival for each in trips if each.arrival < np.inf]):.1f}"


def widest_path(discs):
    """On a grid of 5 cm, a step costs the more the nearer it is to a post."""
    grid = (np.arange(-4.4, -0.1, 0.05) + 1j * np.arange(2.5, 13.1, 0.05)[:, None]).ravel()
    room = KDTree(discs[:, :2]).query(rows(grid))[0] - discs[0, 2]
    steps = (tree := KDTree(rows(grid))).sparse_distance_matrix(
        tree, 0.12, output_type="coo_matrix"
    )
    steps.data *= 1 + (0.45 / np.minimum(room[steps.row], room[steps.col]).clip(0.01)) ** 6
    first, last = (abs(grid - each).argmin() for each in (START, GOAL))
    before, path = dijkstra(steps, indices=last, return_predecessors=True)[1], [first]
    while path[-1] != last:
        path.append(before[path[-1]])
    return grid[path]


def follow(way, ahead):
    """A pilot who heads for the place on the way that is so far ahead."""
    along = np.r_[0, abs(np.diff(way)).cumsum()]

    def pilot(x, _):
        done = along[abs(way - complex(*x[:2])).argmin()]
        return toward(x, np.interp(done + ahead, along, way))

    return pilot


def barn(shield, path, ahead=0.4):
    table, alone, guarded = np.loadtxt(path, delimiter=",", skiprows=1), [], []
    for number in np.unique(table[:, 0]):
        discs = table[table[:, 0] == number, 1:]
        pilot, random = follow(widest_path(discs), ahead), np.random.default_rng(int(number))

        def sense(x, _, discs=discs, random=random):
            return World.from_scan(laser(x, discs, random))

        def gap(x, _, discs=discs):
            return to_discs(x, discs[abs(discs[:, 1] - x[1]) < 0.6]).min(initial=1.0)

        for trips, guard in ((alone, None), (guarded, shield)):
            given = [START.real, START.imag, 1.57, 0, 0], pilot, sense, gap, 30, random
            trips.append(drive(guard, *given, lambda x: abs(complex(*x[:2]) - GOAL) < 1))
    for name, trips in (("alone", alone), ("guarded", guarded)):
        whole = [each for each in trips if min(each.gaps) > 0]
        arrived = sum(each.arrival < np.inf for each in whole)
        more = [sum(not each.is_ok for each in trips), *calls(trips)] if trips is guarded else []
        report(
            f"BARN, {ahead} m ahead, {name}",
            len(trips) - len(whole),
            arrived,
            median_time(whole),
            *more,
        )
    return alone, guarded


def crowd(shield, path):
    """From (7, -1) to (7, 11). Whoever enters the recording first walks up to where that begins."""
    table, tracks = np.loadtxt(path), []
    for person in np.unique(table[:, 1]):
        frames, _, x, y = table[table[:, 1] == person].T
        times, places = frames / 25, x + 1j * y
        steps = np.diff(places)
        steps *= np.minimum(1, 2 * np.diff(times) / abs(steps).clip(1e-9))  # They keep to 2 m/s.
        places = places[0] + np.r_[0, steps.cumsum()]
        outward = np.exp(1j * np.angle(places[0] - places[-1]))
        tracks.append((np.r_[times[0] - 20, times], np.r_[places[0] + 26 * outward, places]))
    alone, guarded = [], []
    for first in np.linspace(5, table[:, 0].max() / 25 - 40, 20):
        random = np.random.default_rng(int(first))
        near = [each for each in tracks if each[0][0] < first + 40 and each[0][-1] > first]

        def people(t, first=first, near=near):
            found = np.array(
                [np.interp(first + t, *each) for each in near if first + t <= each[0][-1]]
            )
            return rows(found + 0j, np.full(len(found), PERSON))

        def gap(x, t, people=people):
            return to_discs(x, people(t)).min(initial=1.0) if fastest(x) > TOUCH else 1.0

        def sense(x, t, people=people, random=random):
            return tracked(x, people(t), random)

        for trips, guard in ((alone, None), (guarded, shield)):
            given = (
                [7, -1, np.pi / 2, 0, 0],
                lambda x, _: toward(x, 7 + 11j),
                sense,
                gap,
                40,
                random,
            )
            trips.append(drive(guard, *given, lambda x: abs(complex(*x[:2]) - 7 - 11j) < 0.5))
    for name, trips in (("alone", alone), ("guarded", guarded)):
        hits, arrived = (
            sum(map(test, trips))
            for test in (lambda t: min(t.gaps) <= 0, lambda t: t.arrival < np.inf)
        )
        more = [sum(not each.is_ok for each in trips), *calls(trips)] if trips is guarded else []
        report(f"crowd, {name}", hits, arrived, median_time(trips), *more)


def _at_walls(name, shield, starts, sense, gap, random):
    """At full speed for 10 s, and then backward for 3."""

    def pilot(x, t):
        return [1.5 if t < 10 else -0.5, 0]

    trips = [drive(shield, [*each, 0, 0], pilot, sense, gap, 13, random) for each in starts]
    stops = [each.gaps[1000 - 1] for each in trips if abs(each.states[1000 - 1][3]) < 0.1]
    backed = sum(np.array(each.states)[1000:, 3].clip(max=0).sum() / 100 < -0.3 for each in trips)
    hits, lapses = sum(min(each.gaps) <= 0 for each in trips), sum(not each.is_ok for each in trips)
    report(
        name,
        len(trips),
        hits,
        lapses,
        len(stops),
        f"{min(stops):.3f} to {max(stops):.3f}",
        backed,
        *calls(trips),
    )
    return trips


def walls(shield, *paths):
    random = np.random.default_rng(0)
    for path in map(Path, paths):
        about = yaml.safe_load(path.read_text())
        size, is_free = (
            about["resolution"],
            np.asarray(Image.open(path.parent / about["image"]))[::-1] > 250,
        )
        is_free = np.pad(is_free, 1)
        places = complex(*about["origin"][:2]) + size * (
            np.indices(is_free.shape).transpose(1, 2, 0) - 0.5
        ) @ [1j, 1]
        blocked = places[~is_free]
        tree, free = KDTree(rows(blocked)), random.choice(places[is_free], 2000)
        chosen = free[tree.query(rows(free))[0] > 0.5][:20]

        def gap(x, _, tree=tree, blocked=blocked, size=size):
            return to_cells(x, blocked[tree.query_ball_point(x[:2], 0.6)], size).min()

        starts = rows(chosen, random.uniform(-3, 3, len(chosen)))
        _at_walls(
            path.stem,
            frtcbf.Shield(shield.cbf, world=World.from_file(path)),
            starts,
            lambda *_: None,
            gap,
            random,
        )
    ring = rows(23 * np.exp(0.5j * np.pi * np.arange(4)), np.full(4, 20.0))
    starts = random.uniform([-1, -1, -3], [1, 1, 3], (20, 3))
    _at_walls(
        "laser",
        shield,
        starts,
        lambda x, _: World.from_scan(laser(x, ring, random)),
        lambda x, _: to_discs(x, ring).min(),
        random,
    )


def size(shield):
    """A call among 300 posts, by the number of rays."""
    random = np.random.default_rng(0)
    places = random.uniform(-2, 14, 300) + 1j * random.uniform(0.45, 5, 300) * random.choice(
        [-1, 1], 300
    )
    discs = rows(places, np.full(300, 0.075))
    for rays in (720, 7200):

        def sense(x, _, rays=rays):
            return World.from_scan(laser(x, discs, random, rays))

        trip = drive(
            shield, np.zeros(5), lambda x, _: toward(x, 20), sense, lambda *_: 1.0, 8, random
        )
        report(f"{rays} rays", *calls([trip]))


if __name__ == "__main__":
    run, trial, *files = sys.argv[1:]
    trials = {
        "barn": barn,
        "corners": lambda *given: barn(*given, 2.0),
        "crowd": crowd,
        "walls": walls,
        "size": size,
    }
    trials[trial](frtcbf.Shield(frtcbf.load(run)), *files)
