"""The Gymnasium wrappers, on the real environments and their own integrators."""

import runpy
from types import SimpleNamespace

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces, wrappers
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv
from helpers import BARRIERS, ROOT, disc_barrier

import frtcbf
from frtcbf import FilterWarning, InputError, SafetyFilter, SafetyWrapper, Status
from frtcbf.gym.environments import stacks_of, step_of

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


CART = frtcbf.load(BARRIERS / "double_integrator.safetensors")


class Cart(gymnasium.Env):
    """p' = v and v' = u, exactly. It states its step `lasts` by the given attributes."""

    observation_space = spaces.Box(-np.inf, np.inf, (2,), np.float64)

    def __init__(self, lasts=0.1, dtype=np.float64, limit=1, **attributes):
        self.lasts, self.action_space = lasts, spaces.Box(-limit, limit, (1,), dtype)
        vars(self).update(attributes)

    def reset(self, *, seed=None, options=None):
        self.x = np.zeros(2)
        return self.x.copy(), {}

    def step(self, action):
        assert action in self.action_space
        self.x = self.x + self.lasts * np.array([self.x[1] + self.lasts * action[0] / 2, action[0]])
        return self.x.copy(), 0.0, False, False, {}


class Forwarding(gymnasium.Wrapper):
    def __getattr__(self, name):
        return getattr(self.env.unwrapped, name)


def repeated(env=None):
    if not hasattr(wrappers, "RepeatAction"):
        pytest.skip("this release of Gymnasium has no RepeatAction")
    return wrappers.RepeatAction(env or Cart(dt=0.05), 3)


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda: Cart(dt=np.float32(0.1)), (0.1, 0.1, 1)),
        (lambda: Cart(dt=np.array(2)), (2, 2, 1)),
        (lambda: Cart(timestep=0.25, tau=9.0), (0.25, 0.25, 1)),
        (lambda: Cart(timestep=7), None),  # a count of steps
        (lambda: Cart(control_timestep=lambda: 0.5, dt=0.1), (0.5, 0.5, 1)),
        (lambda: Cart(dt=0.1, frame_skip=4), (0.1, 0.4, 1)),
        (lambda: repeated(repeated()), (0.45, 0.45, 9)),
        (lambda: Forwarding(repeated()), (0.15, 0.15, 3)),
        (lambda: wrappers.MaxAndSkipObservation(Cart(dt=0.1), 4), (0.4, 0.4, 4)),
        (lambda: SyncVectorEnv([repeated]), (0.15, 0.15, 3)),
        (lambda: AsyncVectorEnv([repeated]), (0.15, 0.15, 3)),
        (lambda: gymnasium.make("InvertedPendulum-v5"), (0.04, 0.04, 0)),
        (lambda: gymnasium.make("HalfCheetah-v5"), (0.05, 0.05, 5)),
    ],
)
def test_the_step_is_found(make, expected):
    env = make()
    assert step_of(next(stacks_of(env))) == (expected and pytest.approx(expected))
    env.close()


def wrapped(env, dt=None, **options):
    return SafetyWrapper(env, SafetyFilter(CART, dt=dt, native=False), **options)


def scaled_in_place():
    env, space = wrapped(SyncVectorEnv([lambda: Cart(dt=0.1)])), Cart.observation_space
    return wrappers.vector.VectorizeTransformObservation(
        env, wrappers.TransformObservation, func=lambda seen: seen / 10, observation_space=space
    )


ORDINARY = {
    "whole numbers": lambda: wrapped(Cart(dtype=np.int64, dt=0.1)),
    "half precision": lambda: wrapped(Cart(dtype=np.float16, dt=0.1)),
    "repeated actions": lambda: wrapped(wrappers.RepeatAction(Cart(0.05, dt=0.05), 6)),
    "a stated step": lambda: SafetyWrapper(Cart(0.25, dt=9.0), SafetyFilter(CART), dt=0.25),
    "scaled in place": scaled_in_place,
    "a step that only the filter knows": lambda: wrapped(Cart(0.3), 0.3),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ORDINARY)
def test_an_ordinary_environment_stays_safe(name):
    env = ORDINARY[name]()
    cart, farthest = getattr(env.unwrapped, "envs", [env.unwrapped])[0], 0
    env.reset()
    for _ in range(150):
        env.step(env.action_space.high)
        assert CART.value(cart.x) >= 0
        farthest = max(farthest, cart.x[0])
    assert farthest > 7


def test_a_wrong_word_that_the_controller_is_continuous_is_noticed():
    env = wrapped(Cart(0.25), 0)
    env.reset()
    with pytest.warns(FilterWarning, match="left the safe set in a step that was ok"):
        for _ in range(60):
            env.step(np.ones(1))


@pytest.mark.filterwarnings("ignore::frtcbf.FilterWarning")
def test_what_cannot_be_kept_safe_is_refused():
    sb3 = SimpleNamespace(num_envs=2, step_async=None)
    for env, options, cause in (
        (wrappers.ClipAction(Cart(limit=0.5)), {}, "barrier counts on"),
        (SyncVectorEnv([lambda: wrappers.ClipAction(Cart(limit=0.5))]), {}, "barrier counts on"),
        (wrappers.StickyAction(Cart(), 0.5), {"state": list}, "StickyAction replaces"),
        (wrappers.DelayObservation(Cart(), 2), {}, "an old state"),
        (wrappers.NormalizeObservation(Cart()), {}, "units"),
        (wrappers.RescaleAction(Cart(dt=0.1), -1, 1), {}, "changes the action"),
        (wrappers.TransformAction(Cart(dt=0.1), np.negative, None), {}, "changes the action"),
        (wrappers.TransformObservation(Cart(dt=0.1), np.negative, None), {}, "state="),
        (
            wrappers.RescaleObservation(gymnasium.make("Pendulum-v1"), -1, 1),
            {"state": list},
            "units",
        ),
        (Cart(), {}, "no time step was found"),
        (Cart(dt=0.1, frame_skip=4), {}, "lasts 0.1 or 0.4"),
        (Cart(dt=0.25), {"dt": 0.01}, "the filter's is 0.01"),
        (sb3, {}, "wrapper_class=SafetyWrapper"),
        ("Pendulum-v1", {}, "expected a Gymnasium environment"),
        (Cart(), {"integrator": "rk4"}, "choose from: auto, euler, exact"),
    ):
        with pytest.raises(InputError, match=cause):
            wrapped(env, **options)


class Surveyor(Walk):
    """At map coordinates, where a float32 holds half a metre."""

    POST = np.array([500_000.1, 5_400_000.2])
    action_space = spaces.Box(-1, 1, (2,), np.float32)

    def reset(self, *, seed=None, options=None):
        self.x = self.POST + np.array([0.1, 2])
        return self.x, {}


def test_the_state_keeps_its_precision():
    safe, post = SafetyFilter(obstacle=disc_barrier(), obstacle_states=["x", "y"]), Surveyor.POST
    env, gaps = SafetyWrapper(Surveyor(), safe, obstacles=lambda _: [post]), []
    x, _ = env.reset()
    for _ in range(150):
        x, *_ = env.step(np.clip(5 * (post - x), -1, 1).astype(np.float32))
        gaps.append(np.hypot(*(x - post)))
    assert 0.6 <= min(gaps) < 0.9
    with pytest.raises(InputError, match="a float32 holds x=500000 only to within"):
        SafetyWrapper(Surveyor(), safe, np.float32, obstacles=lambda _: [post]).reset()


def test_obstacles_bring_their_parameters():
    disc = frtcbf.load(BARRIERS / "disc_sized.safetensors")
    safe = SafetyFilter(obstacle=disc, obstacle_states=["x", "y"], obstacle_parameters="radius")
    env = SafetyWrapper(Walk(), safe, obstacles=lambda _: [[2, 0, 1.4], [-2, 0, 0.2]])
    for push, edge in ((1, 0.6), (-1, -1.8)):
        x, _ = env.reset()
        for _ in range(80):
            x, *_ = env.step(np.clip([push, -50 * x[1]], -1, 1))
        assert 0 < (edge - x[0]) * push < 0.35


class Costly(gymnasium.Wrapper):
    def step(self, action):
        observation, reward, *rest = self.env.step(action)
        return observation, reward, 7.0, *rest


def test_a_step_may_have_a_cost():
    env = wrapped(Costly(Cart(dt=0.1)))
    env.reset()
    *_, cost, terminated, truncated, info = env.step(np.ones(1))
    assert (cost, terminated, truncated, info["safety_status"]) == (7, False, False, 0)


def test_an_action_that_an_automatic_reset_ignores_is_not_reported():
    def brief(steps=2):
        return wrappers.TimeLimit(Cart(dt=0.1), steps)

    one, many = (
        wrapped(wrappers.Autoreset(brief())),
        wrapped(SyncVectorEnv([brief, lambda: brief(9)])),
    )
    one.reset(), many.reset()
    assert ["applied_action" in one.step(np.ones(1))[-1] for _ in range(4)] == [1, 1, 0, 1]
    masks = [many.step(np.ones((2, 1)))[-1]["_applied_action"].tolist() for _ in range(5)]
    assert masks == [[1, 1], [1, 1], [0, 1], [1, 1], [1, 1]]
    many.reset(options={"reset_mask": np.array([True, False])})
    assert many.step(np.ones((2, 1)))[-1]["_applied_action"].all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::frtcbf.FilterWarning")
def test_a_simulator_that_integrates_well_gets_no_margin_for_euler_steps():
    safe = SafetyFilter(frtcbf.load(BARRIERS / "mujoco_pendulum.safetensors"))

    def share_ok(**options):
        env, statuses = SafetyWrapper(gymnasium.make("InvertedPendulum-v5"), safe, **options), []
        env.reset(seed=0), env.action_space.seed(0)
        for _ in range(300):
            *_, fell, _, info = env.step(env.action_space.sample())
            assert not fell
            statuses.append(info["safety_status"])
        return np.mean(np.array(statuses) <= Status.MODIFIED)

    assert share_ok() == share_ok(integrator="exact") == 1
    assert share_ok(integrator="euler") < 0.5
