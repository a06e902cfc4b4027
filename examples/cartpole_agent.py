"""A random agent that never drops CartPole's pole, and never leaves its track.

python -m frtcbf.train system=gym_pole run_dir=runs/gym_pole
python examples/cartpole_agent.py runs/gym_pole
"""

import sys

import gymnasium

import frtcbf


def play(env, episodes):
    """How many episodes end by falling, and not by the time limit."""
    falls = 0
    env.action_space.seed(0)
    for episode in range(episodes):
        env.reset(seed=episode)
        fell = timed_out = False
        while not (fell or timed_out):
            _, _, fell, timed_out, _ = env.step(env.action_space.sample())
        falls += fell
    return falls


def main(run, episodes=20):
    safe = frtcbf.SafetyFilter(frtcbf.load(run))
    # The observation is the barrier's state. Action 0 pushes left, and 1 right.
    guarded = frtcbf.SafetyWrapper(gymnasium.make("CartPole-v1"), safe, controls=[-10, 10])
    falls = [play(env, int(episodes)) for env in (gymnasium.make("CartPole-v1"), guarded)]
    print(f"of {episodes} episodes, {falls[0]} end by falling; with the filter, {falls[1]}")
    return falls


if __name__ == "__main__":
    main(*sys.argv[1:])
