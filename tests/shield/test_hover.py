"""A wide hover is tightened, and is what the errors really allow."""

import dataclasses
from functools import partial

import numpy as np
import pytest
import torch
from helpers import changed, problem

from frtcbf import CBF
from frtcbf.barrier.policy import Policy
from frtcbf.learning.tubes.feedback import Probe
from frtcbf.learning.tubes.holding import Held, blank_barrier, engine_of, hold_end
from frtcbf.learning.tubes.hover import Hover
from frtcbf.problem.geometry import Geometry
from frtcbf.shield.first_calls import hover_at
from frtcbf.shield.planner.terminal_set import _if_it_fits
from frtcbf.support.tensors import Random

DT, ERRORS, PUSH = 0.1, np.array([0.05, 0.15]), 0.2


def worst_stray(gain):
    """Of the cart's place, as the sum of its impulse responses."""
    a, b = np.array([[1, DT], [0, 1]]), np.array([[DT**2 / 2], [DT]])
    first = b * np.r_[gain * ERRORS, PUSH]
    return sum(abs(np.linalg.matrix_power(a + b * gain, k) @ first)[0].sum() for k in range(600))


@pytest.mark.slow
def test_a_wide_hover_gets_a_stiffer_feedback_and_holds_the_worst_stray():
    inputs = {"controls": {"u": [-3, 3]}, "disturbances": {"d": [-PUSH, PUSH]}}
    subject = problem(
        {"x": "v", "v": "u + d"}, constraint=["abs(x) <= 1.9", "abs(v) <= 1"], **inputs
    )
    subject = changed(subject, loop={"dt": DT, "error": dict(zip("xv", ERRORS, strict=True))})
    geometry, policy = Geometry(subject), Policy(1, [2, 1], torch.float32).requires_grad_(False)
    policy.feedback.weight[:] = torch.tensor([-0.3, -1.0])
    held = hold_end(geometry, Random(0), lambda: True)
    backups = dataclasses.replace(held.backups, policies=(policy,))
    start = partial(engine_of, CBF(blank_barrier(geometry.extent), subject), geometry)
    hover = Hover(held.trims, [0], Random(0), lambda: True)
    tight = hover.tightened(engine := start(backups), backups, geometry.extent.samples[:60], start)
    before = hover_at(engine, hover.rest[0])[0]
    after = hover_at(engine := start(tight), hover.rest[0])[0]
    assert after < 0.8 * before
    assert Probe(engine, hover.rest, hover.control)(tight.tuning) < 1
    gain = np.array(engine.state.planner.plan.terminal.period[0].gain)[0, :2]
    assert worst_stray(gain) < after < 2 * worst_stray(gain)


def test_an_end_has_a_width_below_1_just_if_each_part_fits():
    for shares in np.random.default_rng(0).uniform(0, 1.1, (200, 8)):
        assert (_if_it_fits(np.linalg.norm(shares, 4), shares.max()) < 1) == (shares.max() < 1)
    assert _if_it_fits(0.3, 0.3) == pytest.approx(0.3)


@pytest.mark.parametrize(
    ("cheaper", "dearer", "repays"),
    [(0.6, 0.5, False), (0.6, 0.4, True), (0.95, 0.85, True), (3, 2, True), (0.95, 2, False)],
)
def test_dearer_tubes_must_narrow_an_end_or_leave_it_more_to_spare(cheaper, dearer, repays):
    assert Held(None, None, dearer).repays(Held(None, None, cheaper)) == repays
