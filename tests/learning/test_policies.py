"""The one trainer of rollouts, for a guide and for tubes."""

import numpy as np
import pytest
import scipy.linalg
import torch
from helpers import changed, problem

from frtcbf import Settings
from frtcbf.learning.policies.games import Game
from frtcbf.learning.policies.module import PolicyModule
from frtcbf.learning.trainer import fit_stage
from frtcbf.learning.tubes.backups import BackupRollouts
from frtcbf.learning.tubes.ends import find_trims
from frtcbf.problem.extent import Extent
from frtcbf.support.tensors import CPU, Random

BOX = {"x": [-1, 1], "v": [-1, 1]}


def extent_of(acceleration, **system):
    start, inputs = {"type": "ball", "radius": 0.01}, {"controls": {"u": [-1, 1]}} | system
    subject = problem({"x": "v", "v": acceleration}, start, BOX, **inputs)
    return Extent(changed(subject, loop={"dt": 0.01}))


def backups_for(extent):
    return BackupRollouts(extent, next(find_trims(extent)), Random(0, dtype=torch.float32))


def train(rollouts, steps):
    rollouts.iterations = steps
    anchor = torch.zeros(1, 2, device=CPU)
    fit_stage(module := PolicyModule(rollouts, anchor, Settings()), CPU, range(steps))
    return module


def test_a_strong_actuator_does_not_hide_the_slow_states():
    dynamics = {"x": "0.01*v", "v": "w", "w": "1e3*u"}
    cube = {name: [-1, 1] for name in dynamics}
    extent = Extent(problem(dynamics, constraint=cube, controls={"u": [-1, 1]}))
    assert extent.crossing_time == pytest.approx(100 * 3**0.5, rel=0.05)


def test_an_unstable_rest_gets_as_long_as_lqr_takes_to_balance_it():
    extent = extent_of("4*x + 40*u")
    a, b = np.array([[0, 1], [4, 0]]), np.array([[0], [40]])
    gain = b.T @ scipy.linalg.solve_continuous_are(a, b, np.eye(2), 1)
    rollouts, slowest = backups_for(extent), -1 / np.linalg.eigvals(a - b @ gain).real.max()
    assert rollouts.steps * rollouts.dt == pytest.approx(2 * slowest, rel=0.03)


def test_starts_retreat_to_a_thin_set_that_can_be_saved():
    module = train(backups_for(extent_of("100*x + 2*u")), 30)
    x, v = module.last["start"].T
    # The unstable mode can be held only within |10 x + v| < 0.2, which is 2% of X.
    assert ((10 * x + v).abs() < 0.2).double().mean() > 0.15


def test_the_adversary_pushes_toward_the_nearer_wall():
    extent = extent_of("u + d", disturbances={"d": [-0.5, 0.5]})
    game = train(Game(extent, 0.0, Random(0, dtype=torch.float32)), 30).rollouts
    x = torch.tensor([[[0.6, 0.4], [-0.6, -0.4]]])
    u, d = game.outputs(game.features(x))[0, :, :2].sign().T.tolist()
    assert (u, d) == ([-1, 1], [1, -1])


def test_the_stored_backup_is_the_one_that_was_trained():
    rollouts = train(backups_for(extent_of("300*u + 90")), 3).rollouts
    z = Random(1, dtype=torch.float32).normal(1, 9, 2)
    assert rollouts.mixing < 0.5 and rollouts.steady < -0.2
    (stored,) = rollouts.backups().policies
    assert torch.allclose(stored.evaluate(z), rollouts.outputs(z), atol=1e-6)


@pytest.mark.parametrize("make", [backups_for, lambda extent: Game(extent, 0.05, Random(0))])
def test_no_tensor_of_a_step_is_made_without_a_device(make):
    rollouts = make(extent_of("u"))
    with torch.device("meta"):
        assert train(rollouts, 2).step == 2
