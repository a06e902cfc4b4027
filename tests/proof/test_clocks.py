"""A proof whose seconds are counted work, as in training."""

import math
import time

import pytest
import torch
from helpers import ball_barrier, problem, tensor

from frtcbf import ProofSettings
from frtcbf.problem.geometry import Geometry
from frtcbf.proof.branching import Limits, Task, branch_and_bound, estimate_boxes
from frtcbf.proof.clocks import WorkClock
from frtcbf.proof.search import INITIAL
from frtcbf.proof.verdict import Verifier

BOX_SECONDS = 1e-6


def prove(side, seconds, stop=math.inf):
    """A box of the unit square holds once its sides are at most `side`: a tree of 2 / side^2."""

    def test(boxes):
        return ((boxes[:, 1] - boxes[:, 0]) <= side).all(-1), None

    low, high = tensor([0, 0]), tensor([1, 1])
    task = Task(low, high, test, 4096, torch.ones_like(low), box_seconds=BOX_SECONDS)
    limits = Limits(seconds, clock=WorkClock(stop))
    return branch_and_bound(task, lambda x: x[:0], limits, lambda _: None)


def test_it_ends_when_the_work_is_done_whatever_the_time():
    assert prove(2**-8, seconds=0.14).proved
    cut = prove(2**-8, seconds=0.1)
    assert not cut.proved
    assert cut.boxes == pytest.approx(0.1 / BOX_SECONDS, abs=4096)


def test_one_that_plainly_cannot_finish_is_dropped_early():
    seconds, side = 0.11, 2**-12
    dropped = prove(side, seconds)
    assert not dropped.proved
    assert dropped.boxes < 0.7 * seconds / BOX_SECONDS
    assert len(dropped.open)  # so that a longer proof can go on


def test_the_runs_deadline_still_stops_it():
    assert prove(2**-8, seconds=10, stop=time.monotonic() - 1).boxes <= 4096


def test_the_estimate_of_a_proof_starts_from_the_boxes_that_the_proof_does():
    """On boxes near the root's size, a bound may blame one side however often it is halved."""

    def test(boxes):
        widths = boxes[:, 1] - boxes[:, 0]
        is_huge = widths.amax(-1, keepdim=True) > 0.5
        return (widths <= 2**-6).all(-1), torch.where(is_huge, tensor([1, 0]), widths)

    low, high = tensor([0, 0]), tensor([1, 1])
    task = Task(low, high, test, 4096, torch.ones_like(low))
    outcome = branch_and_bound(task, lambda x: x[:0], Limits(math.inf), lambda _: None)
    assert outcome.proved
    assert estimate_boxes(task) == pytest.approx(outcome.boxes, rel=0.05)


@pytest.mark.parametrize(("gap", "while_training"), [(1e-2, "proved"), (3e-9, "unknown")])
def test_a_margin_of_about_zero_goes_back_to_training_with_its_place(gap, while_training):
    """W = 1 - x^2 - y^2 has the margin 2 `gap` all along the right half of its boundary."""
    inward = f"({gap} + max(0, -x) + 1 - (x^2 + y^2)^2)"
    subject = problem({"x": f"-x*{inward} - y", "y": f"-y*{inward} + x"})
    barrier, geometry = ball_barrier(subject).barrier, Geometry(subject)
    verdict = Verifier(barrier, geometry, ProofSettings(), 0, is_provisional=True).decide()
    assert verdict.verdict == while_training
    assert verdict.is_valid or verdict.counterexamples
    assert all(
        x > 0 and math.hypot(x, y) == pytest.approx(1, abs=1e-3) for x, y in verdict.counterexamples
    )


def test_so_does_a_start_that_is_harder_to_prove_than_the_dynamics():
    subject = problem({"x": "-x", "y": "-y"}, "x^2 + y^2 <= 0.999*(sin(9*x)^2 + cos(9*x)^2)")
    parts = (
        ball_barrier(subject).barrier,
        Geometry(subject),
        ProofSettings(seconds=1e-3, batch=16),
        0,
    )
    verdict = Verifier(*parts, WorkClock(math.inf), is_provisional=True).decide()
    assert (verdict.verdict, verdict.condition) == ("unknown", INITIAL)
    assert verdict.proof["barrier"]["proved"]
    assert verdict.counterexamples
