"""The Gymnasium wrappers, on the real environments and their own integrators."""

import runpy

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import BARRIERS, ROOT, disc_barrier

import frtcbf
from frtcbf import InputError, SafetyFilter, SafetyWrapper, Status

pytestmark = pytest.mark.filterwarnings("ignore:.*WARN")  # the checker's, about the environments
UPRIGHT = {"x_init": 0.1, "y_init": 0.1}


@pytest.fixture(scope="module")
def pendulum():
    return SafetyFilter(frtcbf.load(BARRIERS / "gym_pendulum.safetensors"))


@pytest.fixture(scope="module")
def pole():
    return SafetyFilter(frtcbf.load(BARRIERS / "gym_pole_large.safetensors"))


def angle_and_speed(observation):
    return np.arctan2(observation[1], observation[0]), observation[2]


@pytest.mark.slow
def test_pendulum_passes_the_checker_and_stays_up(pendulum):
    env = SafetyWrapper(gymnasium.make("Pendulum-v1"), pendulum, state=angle_and_speed)
    check_env(env, skip_render_check=True)
    for seed, push in enumerate(([2], [-2], None, None)):
        observation, _ = env.reset(seed=seed, options=UPRIGHT)
        env.action_space.seed(seed)
        statuses = set()
        for _ in range(200):
            action, before = push or env.action_space.sample(), angle_and_speed(observation)
            observation, *_, info = env.step(action)
            assert abs(angle_and_speed(observation)[0]) <= 0.35
            assert info["barrier_value"] == pytest.approx(pendulum.cbf.value(before), abs=1e-5)
            assert env.unwrapped.last_u == info["applied_action"][0]
            assert info["applied_action"] in env.action_space
            is_kept = info["applied_action"] == action
            assert info["safety_status"] is (Status.UNCHANGED if is_kept else Status.MODIFIED)
            statuses.add(info["safety_status"])
        assert Status.MODIFIED in statuses


@pytest.mark.slow
def test_cartpole_passes_the_checker_and_bad_use_is_named(pole, pendulum):
    env = SafetyWrapper(gymnasium.make("CartPole-v1"), pole, controls=[[-10], [10]])
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step(0)
    check_env(env, skip_render_check=True)
    with pytest.raises(InputError, match="one of the 2"):
        env.step(2)
    for name, safe, options, cause in (
        ("CartPole-v1", pole, {}, "each of the 2 actions"),
        ("Pendulum-v1", pole, {}, "barrier counts on"),
        ("Pendulum-v1", pendulum, {"controls": [1]}, "only discrete"),
        ("Pendulum-v1", pole.cbf, {}, "SafetyFilter"),
    ):
        with pytest.raises(InputError, match=cause):
            SafetyWrapper(gymnasium.make(name), safe, **options)


@pytest.mark.slow
def test_the_examples_random_agent_never_falls():
    main = runpy.run_path(str(ROOT / "examples/cartpole_agent.py"))["main"]
    assert main(BARRIERS / "gym_pole_large.safetensors", 2) == [2, 0]


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["sync", "vector_entry_point"])
def test_no_agent_of_a_vector_of_cartpoles_falls(pole, mode):
    envs = SafetyWrapper(gymnasium.make_vec("CartPole-v1", 24, mode), pole, controls=[-10, 10])
    assert isinstance(envs, gymnasium.vector.VectorEnv)
    envs.reset(seed=0)
    random, ended = np.random.default_rng(0), 0
    for _ in range(510):
        actions = (random.random(24) < np.linspace(0, 1, 24)).astype(
            int
        )  # some always push one way
        _, _, fell, timed_out, info = envs.step(actions)
        assert not fell.any()
        assert (
            (info["safety_status"] == Status.UNCHANGED) == (info["applied_action"] == actions)
        ).all()
        ended += timed_out.sum()
    assert ended == 24


def test_a_vector_of_pendulums_stays_up(pendulum):
    envs = SafetyWrapper(gymnasium.make_vec("Pendulum-v1", 5), pendulum, angle_and_speed)
    envs.reset(seed=0, options=UPRIGHT)
    for _ in range(150):
        observations, *_, info = envs.step(np.linspace(-2, 2, 5)[:, None])
        assert (observations[:, 0] >= np.cos(0.35)).all()
        assert info["applied_action"] in envs.action_space
        assert info["_barrier_value"].all()


class Walk(gymnasium.Env):
    dt = 0.05
    action_space = gymnasium.spaces.Box(-1, 1, (2,), np.float64)
    observation_space = gymnasium.spaces.Box(-99, 99, (2,), np.float64)

    def reset(self, *, seed=None, options=None):
        self.x = np.zeros(2)
        return self.x, {}

    def step(self, action):
        self.x = self.x + self.dt * action
        return self.x, 0.0, False, False, {}


def test_obstacles_come_from_the_observation():
    safe = SafetyFilter(obstacle=disc_barrier(), obstacle_states=["x", "y"])
    envs = gymnasium.vector.SyncVectorEnv([Walk, Walk])
    envs = SafetyWrapper(envs, safe, obstacles=lambda x: [[2, 0]] if x[0] > 0 else [])
    envs.reset()
    for _ in range(100):
        x, *_ = envs.step(np.array([[1.0, 0], [-1, 0]]))
    assert 1.2 < x[0, 0] < 1.4
    assert x[1, 0] == pytest.approx(-5)
