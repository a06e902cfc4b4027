"""Write three logs of a simulated cart, as its own logger would. See docs/logs.md.

The cart has a mass of 8 and a drag of 3, and gusts of up to 1.5 push it. Its force acts 0.04 s
late. Its position is measured to 0.02, and its speed to 0.05.
"""

import csv
from pathlib import Path

import numpy as np

DT, ROWS = 0.02, 750
random = np.random.default_rng(0)

for name in ("first", "second", "third"):
    position = speed = goal = gust = 0.0
    on_their_way = [0.0, 0.0]
    with Path(f"{name}.csv").open("w", newline="") as file:
        log = csv.writer(file)
        log.writerow(["t_ms", "encoder_mm", "speed", "force"])
        for row in range(ROWS):
            seen = np.array([position, speed]) + random.uniform(-1, 1, 2) * [0.02, 0.05]
            if row % 50 == 0:
                goal, gust = random.uniform(-4, 4), random.choice([-1.5, 0, 1.5])
            force = round(np.clip(10 * (goal - seen[0]) - 12 * seen[1], -20, 20), 2)
            log.writerow([20 * row, round(1000 * seen[0]), round(seen[1], 3), force])
            on_their_way.append(force)
            steady = (on_their_way.pop(0) + gust) / 3  # The speed tends to this.
            change = (speed - steady) * np.expm1(-3 / 8 * DT)
            position, speed = position + steady * DT - 8 / 3 * change, speed + change
