"""An agent of Stable-Baselines3 that learns InvertedPendulum-v5, and never drops the pole.

python examples/pendulum_agent.py runs/pendulum [STEPS]

It needs the extras gym and models, and stable-baselines3. docs/models.md walks through it.
"""

import sys
from pathlib import Path

import gymnasium
from stable_baselines3 import PPO

import frtcbf

TASK = "InvertedPendulum-v5"


def make_shield(run):
    if not Path(run, "cbf.safetensors").exists():
        # An episode ends at 0.2 rad. The file limits the slider, but no speed.
        states = {"hinge": [-0.2, 0.2], "slider_speed": [-4, 4], "hinge_speed": [-6, 6]}
        model = {"file": gymnasium.make(TASK).unwrapped.fullpath}
        # The observation is exact. The error allows for MuJoCo's integrator.
        error = {"slider": 5e-4, "hinge": 5e-4, "slider_speed": 5e-3, "hinge_speed": 5e-3}
        data = {"system": {"model": model, "states": states}, "loop": {"dt": 0.04, "error": error}}
        frtcbf.fit(frtcbf.Problem(data), run_dir=run, logger="csv")
    return frtcbf.Shield(frtcbf.load(run))


class Falls(gymnasium.Wrapper):
    count = 0

    def step(self, action):
        observation, reward, fell, timed_out, info = super().step(action)
        self.count += fell
        # Behind a shield every action survives, so the agent would learn nothing without this.
        reward -= float(abs(info.get("applied_action", action) - action).sum())
        return observation, reward, fell, timed_out, info


def main(run, steps=20_000):
    shielded = frtcbf.SafetyWrapper(gymnasium.make(TASK), make_shield(run))
    envs = Falls(gymnasium.make(TASK)), Falls(shielded)
    for env in envs:
        PPO("MlpPolicy", env, seed=0, device="cpu").learn(int(steps))
    print(f"in training, the pole fell {envs[0].count} times; with the shield, {envs[1].count}")
    return [env.count for env in envs]


if __name__ == "__main__":
    main(*sys.argv[1:])
