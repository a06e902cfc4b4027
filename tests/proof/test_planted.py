"""Random nested sets and dynamics around W = 1 - |x|^2, with one known violation planted.

Each problem is valid before the planting, so that only the fault can be what a verdict objects to.
"""

import random

import numpy as np
import pytest
from helpers import ball_barrier, changed, problem

from frtcbf import Problem, ProofSettings, check

WOBBLES = [
    "sin(3*{a})",
    "sign({a} - 0.3)",
    "atan2({a}, {b})/4",
    "asin(clip({a}, -1, 1))/2",
    "({a} if {b} > 0.1 else -1)",
    "hypot({a}, {b})/2",
    "sinh({a})/2",
    "d*{a}",
    "cos(2*d + {b})",
]


class Generator(random.Random):
    def __init__(self, seed):
        super().__init__(seed)
        self.names = "xyz"[: self.randint(2, 3)]

    def point(self, distance):
        direction = np.array([self.gauss() for _ in self.names])
        return (distance * direction / np.linalg.norm(direction)).round(6).tolist()

    def blob(self, center, size):
        """A set that holds the centre and stays within twice the size of it, spelt some way."""
        offsets = [f"({name} - {c})" for name, c in zip(self.names, center, strict=True)]
        ranges = {n: [c - size, c + size] for n, c in zip(self.names, center, strict=True)}
        return self.choice(
            [
                {"type": "ball", "center": center, "radius": size},
                ranges,
                [f"{low} <= {name} <= {high}" for name, (low, high) in ranges.items()],
                " and ".join(f"|{offset}| <= {size}" for offset in offsets),
                f"hypot({', '.join(offsets)}) <= {size}",
                f"not ({' or '.join(f'abs{offset} > {size}' for offset in offsets)})",
            ]
        )

    def disguised(self, region, depth=2):
        """The same set, within the reach of these tests."""
        if not depth:
            return region
        everything, nothing = "x >= -100", "y^2 <= -1"
        wrapped = self.choice(
            [
                [region, everything],
                {"type": "intersection", "of": [everything, region]},
                {"type": "union", "of": [nothing, region]},
                {"type": "complement", "of": {"type": "complement", "of": region}},
            ]
        )
        return self.disguised(wrapped, depth - 1)

    def joined(self, blobs):
        parts = [self.disguised(blob, self.randint(0, 1)) for blob in blobs]
        self.shuffle(parts)
        return self.disguised({"type": "union", "of": parts}, self.randint(0, 2))

    def rate(self, name):
        a, b = self.sample(self.names, 2)
        return f"-{name} + ({self.choice(WOBBLES).format(a=a, b=b)})/8"

    def problems(self):
        """A valid problem, and the same with a fault."""
        starts = [self.blob(self.point(0.4), 0.1) for _ in range(2)]
        obstacles = [self.blob(self.point(1.6), 0.1) for _ in range(2)]
        rates = {name: self.rate(name) for name in self.names}
        outside = {"type": "complement", "of": self.joined(obstacles)}
        valid = problem(rates, self.joined(starts), outside, disturbances={"d": [-1, 1]})
        size, fault = 10 ** self.uniform(-4, -1.5), self.choice(FAULTS)
        if fault in ("start", "far start"):
            extra = self.blob(self.point(1.1 if fault == "start" else self.uniform(4, 30)), size)
            return fault, valid, changed(valid, sets__initial=self.joined([*starts, extra]))
        center = self.point(self.uniform(0.7, 0.99))
        if fault == "obstacle":
            hidden = self.joined([*obstacles, self.blob(center, size)])
            return fault, valid, changed(valid, sets__constraint__of=hidden)
        squared = " + ".join(f"({n} - {c})^2" for n, c in zip(self.names, center, strict=True))
        name = self.names[int(np.argmax(np.abs(center)))]
        term = {
            "dent": f"where({squared} <= {size**2}, 50*{name}, 0)",
            "hole": f"0*sqrt({squared} + (-{size ** (2 / 3)})^abs(3))",
        }[fault]
        return (
            fault,
            valid,
            changed(valid, **{f"system__dynamics__{name}": f"{rates[name]} + {term}"}),
        )


FAULTS = ["start", "far start", "obstacle", "dent", "hole"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20))
def test_a_planted_violation_is_never_valid(seed):
    fault, *written = Generator(seed).problems()
    # As new files many of these spellings are refused, and would never reach the verifier.
    valid, faulty = (Problem(each.as_written(), is_stored=True) for each in written)
    settings = ProofSettings(seconds=30, violation_share=1e-2)
    assert check(ball_barrier(valid), settings=settings).verdict == "proved"
    assert not check(ball_barrier(faulty), settings=settings).is_valid
    if "start" in fault:
        assert not check(ball_barrier(faulty), settings=ProofSettings(enabled=False)).is_valid
