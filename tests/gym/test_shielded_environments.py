"""A shield for each environment, reset with its episode."""

import collections
import pickle

import gymnasium
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from helpers import stored_shield

from frtcbf import FilterWarning, InputError, SafetyWrapper, Shield, Status


class LateCart(gymnasium.Env):
    """The double integrator, exactly, with a biased sensor and a delay of whole steps."""

    dt = 0.01
    action_space, observation_space = Box(-1, 1, (1,)), Box(-20, 20, (2,))

    def __init__(self, length=400, delay=5, jump=0.0):
        self.length, self.delay, self.jump = length, delay, jump

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.age = np.array([self.np_random.uniform(3, 7), 0.0]), 0
        self.queue = collections.deque([0.0] * self.delay)
        return np.float32(self.x - 0.19), {}

    def step(self, action):
        assert self.action_space.contains(action)
        self.queue.append(float(action[0]))
        u, self.age = self.queue.popleft(), self.age + 1
        self.x = self.x + self.dt * np.array([self.x[1] + u * self.dt / 2, u]) + self.jump
        assert np.hypot(*self.x) <= 9
        return np.float32(self.x - 0.19), 0.0, False, self.age == self.length, {}


@pytest.fixture(scope="module")
def shield():
    return Shield(stored_shield("double_integrator"))


def test_each_episode_starts_with_a_fresh_shield(shield):
    env = SafetyWrapper(LateCart(), shield)
    for seed in range(3):
        env.reset(seed=seed)
        statuses = {env.step([1.0])[-1]["safety_status"] for _ in range(400)}
        assert Status.MODIFIED in statuses <= {Status.UNCHANGED, Status.MODIFIED}
        assert env.unwrapped.x[0] > 7


@pytest.mark.parametrize("mode", list(AutoresetMode))
def test_the_members_of_a_vector_end_at_their_own_times(shield, mode):
    env = SafetyWrapper(
        SyncVectorEnv([lambda n=n: LateCart(n) for n in (7, 30, 300)], autoreset_mode=mode), shield
    )
    env.reset(seed=0)
    for _ in range(320):
        *_, ends, info = env.step(np.ones((3, 1)))
        assert (info["safety_status"][info["_safety_status"]] <= Status.MODIFIED).all()
        if mode is AutoresetMode.DISABLED and ends.any():
            env.reset(options={"reset_mask": ends})


def test_an_environment_that_is_not_the_model_is_noticed(shield):
    env = SafetyWrapper(LateCart(jump=-0.5), shield)
    env.reset(seed=0)
    env.step([0.0])
    with pytest.warns(FilterWarning, match="contradicts"):
        assert env.step([0.0])[-1]["safety_status"] == Status.ASSUMPTION_BROKEN


def test_a_shielded_environment_can_be_pickled(shield):
    env = SafetyWrapper(LateCart(), shield)
    env.reset(seed=0)
    other = pickle.loads(pickle.dumps(env))
    assert np.array_equal(other.step([1.0])[0], env.step([1.0])[0])


def test_what_a_shield_cannot_serve_is_refused(shield):
    for name, value, words in (
        ("dt", 0.02, "proved for 0.01"),
        ("dt", None, "no time step"),
        ("frame_skip", 4, "lasts 0.01 or 0.04"),
        ("action_space", Discrete(2), "any control"),
        ("action_space", Box(-0.5, 0.5, (1,)), "counts on"),
    ):
        env = LateCart()
        setattr(env, name, value)
        with pytest.raises(InputError, match=words):
            SafetyWrapper(env, shield)
