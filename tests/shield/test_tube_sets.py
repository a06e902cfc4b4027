"""A tube's operations on sets, against their support functions in high precision."""

import copy
from functools import cache

import mpmath
import numpy as np
import pytest
from helpers import changed, problem, stored_tubes

from frtcbf.problem import invariants
from frtcbf.shield.core.tubes import matrices, regulator, sets
from frtcbf.shield.core.tubes.plans import Knob, Node
from frtcbf.shield.core.zonotopes import Zonotope, support
from frtcbf.shield.tube_constants import tube_model

SEEDS = pytest.mark.parametrize("seed", range(4))


@cache
def planar():
    return tube_model(stored_tubes("planar_quadrotor"))


def random_set(model, random, size=1.0):
    """Its rows differ in scale by a million, and it has no generator beyond the young ones."""
    states, rows = Zonotope(model), model.rows
    scales = size * 10.0 ** np.linspace(-3, 3, rows)[:, None]
    generators = scales * random.normal(size=(rows, model.columns))
    generators[:, model.young :] = 0
    states.generators, states.box = generators.ravel().tolist(), (0.1 * scales[:, 0]).tolist()
    for part in states.parts:
        root = scales * random.normal(size=(rows, rows))
        part.shape = np.einsum("ik,jk->ij", root, root).ravel().tolist()
    return states


def reach(model, states, direction):
    with mpmath.workdps(60):
        direction = np.array([mpmath.mpf(entry) for entry in direction])
        along = direction @ np.reshape(states.generators, (model.rows, -1))
        squares = (
            direction @ np.reshape(each.shape, (model.rows, -1)) @ direction
            for each in states.parts
        )
        return abs(along).sum() + abs(direction) @ states.box + sum(map(mpmath.sqrt, squares))


def directions(model, random, rows):
    found = random.normal(size=(6, model.rows)) * 10.0 ** np.linspace(3, -3, model.rows)
    return np.concatenate([found, np.eye(model.rows)[:rows]]) * (np.arange(model.rows) < rows)


@SEEDS
def test_a_linear_map_and_a_call_hold_the_exact_image_and_little_more(seed):
    model, random = planar(), np.random.default_rng(seed)
    n, m, before = model.states, model.controls, random_set(model, random)
    before.box = [0.0] * model.rows  # a box does wrap
    flow, call = np.eye(model.rows), np.zeros((model.rows, model.rows))
    flow[:n] = random.normal(size=(n, model.rows)) * (random.random((n, model.rows)) < 0.6)
    call[:n, :n], call[n + m :, n:-m] = np.eye(n), np.eye(model.carried - n)
    call[n : n + m, :-m] = random.normal(size=(m, model.carried))
    for operation, given, matrix in (
        (sets.transform, flow, flow),
        (sets.enqueue, call[n : n + m, :-m], call),
    ):
        after = copy.deepcopy(before)
        operation(model, after, given.ravel().tolist())
        for direction in directions(model, random, model.rows):
            with mpmath.workdps(60):
                exact = reach(model, before, np.array(list(map(mpmath.mpf, direction))) @ matrix)
            assert exact <= reach(model, after, direction) <= exact * (1 + 1e-6) + 1e-30
            assert reach(model, after, direction) <= support(
                model, after, direction.tolist(), model.rows
            )


@SEEDS
@pytest.mark.parametrize("share", [0.0, 0.03])
def test_absorbing_and_aligning_only_ever_add(seed, share):
    model, random = planar(), np.random.default_rng(seed)
    before, metric = (
        random_set(model, random),
        np.diag(10.0 ** np.linspace(6, -6, model.rows)).ravel().tolist(),
    )
    before.generators = (np.reshape(before.generators, (model.rows, -1))[:, ::-1]).ravel().tolist()
    absorbed, aligned = copy.deepcopy(before), copy.deepcopy(before)
    sets.absorb(model, absorbed, metric, share)
    sets.align(model, aligned, random_set(model, random).generators, metric)
    assert not any(absorbed.box[: model.carried])
    for direction in directions(model, random, model.carried):
        exact = reach(model, before, direction)
        assert exact <= min(reach(model, each, direction) for each in (absorbed, aligned))
        assert share or reach(model, absorbed, direction) < 2 * exact


@SEEDS
def test_containment_is_never_claimed_falsely_and_is_found_with_room_to_spare(seed):
    model, random = planar(), np.random.default_rng(seed)
    end, metric = (
        random_set(model, random),
        np.diag(10.0 ** np.linspace(6, -6, model.rows)).ravel().tolist(),
    )
    end.box, answers = [0.0] * model.rows, []
    shape, direction = (
        np.reshape(end.parts[0].shape, (model.rows, -1)),
        directions(model, random, model.carried)[0],
    )
    outward = shape @ direction / np.sqrt(direction @ shape @ direction)
    for size, shift in ((0.2, 0.1), (0.9, 0), (1 + 1e-9, 0), (0.9, 0.3), (0.1, 4)):
        inner = copy.deepcopy(end)
        for part in inner.parts:
            part.shape = [size**2 * entry for entry in part.shape]
        sticks_out = reach(model, inner, direction) + shift * outward @ direction > reach(
            model, end, direction
        )
        answers.append(sets.lies_in(model, inner, (shift * outward).tolist(), end, metric))
        assert not (answers[-1] and sticks_out)
    assert answers == [True, True, False, False, False]


def test_riccatis_equation_settles_at_scipys_gain():
    from scipy.linalg import solve_discrete_are

    model, random = planar(), np.random.default_rng(0)
    n, m, node = model.states, model.controls, Node(model)
    motion, tuning, cost = (
        np.eye(model.rows),
        [0.0] * Knob.WEIGHTS + [1.0] * (n + m),
        [0.0] * model.rows**2,
    )
    motion[:n] += 0.1 * random.normal(size=(n, model.rows))
    node.control, tuning[Knob.EFFORT], turned = (
        list(model.control_middle),
        2.0,
        matrices.Sparse(model),
    )
    matrices.gather(model, turned, motion.T.ravel().tolist())
    for _ in range(400):
        regulator.riccati(model, tuning, turned, node, cost)
    a, b = np.delete(motion[:-m], range(n, n + m), 1), motion[:-m, n : n + m]
    q, r = (
        np.diag(np.pad(np.power(model.scale, -2), (0, len(a) - n))),
        np.diag(2 / np.square(model.control_half)),
    )
    value = solve_discrete_are(a, b, q, r)
    gain = -np.linalg.solve(r + b.T @ value @ b, b.T @ value @ a)
    assert np.reshape(node.gain, gain.shape) == pytest.approx(gain, rel=1e-5, abs=1e-8)


@pytest.mark.parametrize(
    ("first", "second", "found"),
    [
        ("-y*tan(u)/2.7", "x*tan(u)/2.7", [(0, 1)]),
        ("-y*u/(3 + z)", "u/(3 + z)*x", [(0, 1)]),
        ("-y*u", "x*u*1.000000000001", []),
        ("-y*u + 1e-14*x", "x*u", []),
    ],
)
def test_a_conserved_length_counts_only_if_it_is_exact(first, second, found):
    subject = problem({"x": first, "y": second, "z": "u"}, controls={"u": [-1, 1]})
    assert invariants.spheres(subject) == found


def test_only_a_state_without_any_limit_or_effect_is_ignored():
    subject = problem(
        {"x": "y", "y": "u", "z": "y"}, constraint="abs(z) <= 1", controls={"u": [-1, 1]}
    )
    assert invariants.ignored(subject) == []
    assert invariants.ignored(changed(subject, system__may_leave=["x", "y", "z"])) == [0]
