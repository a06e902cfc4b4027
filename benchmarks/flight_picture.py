"""The README's picture: a quadrotor that a hostile pilot flies at the wall and at obstacles."""

import sys

import numpy as np
from common import ROOT
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Rectangle

from frtcbf.report.drawing import save

sys.path.append(str(ROOT / "tests/shield"))
from plant import roll
from vehicles import Fleet, hover_controller

BALLS = np.array([[0.9, 0.55, 0, 0.3], [-0.9, 0.75, 0, 0.35], [0.15, -1.05, 0, 0.3]])
TARGETS = np.array([[0.9, 0.55], [4, -2.2], [-1.2, -1.05], [-4, -1.5], [-0.9, 0.75], [0.4, 4.5]])
CALLS_EACH, GREEN, RED = 100, "#1b7f5c", "#cc3322"


def draw_flight(shield, plant, path):
    fleet, controller, tubes, wanted = (
        Fleet(shield, 1, [BALLS], False),
        hover_controller(plant),
        [],
        [],
    )

    def pilot(x):
        target = TARGETS[len(wanted) // CALLS_EACH]
        wanted.append(
            controller(x - np.pad(target, (0, 10))).clip(np.negative(plant.control), plant.control)
        )
        if len(wanted) % 20 == 0:
            tubes.append(fleet.shields[0].tube())
        return wanted[-1]

    log = roll(
        plant,
        fleet,
        np.zeros((1, 12)),
        CALLS_EACH * len(TARGETS),
        np.random.default_rng(0),
        lambda x: -x,
        pilot,
    )
    assert log["ok"].all()
    x, is_changed = log["states"][:, 0], (abs(log["controls"] - wanted) > 1e-9).any(-1)[:, 0]
    figure = Figure(figsize=(5.6, 6.2), layout="constrained")
    axes = figure.add_subplot(
        aspect="equal", xlabel="x, m", ylabel="y, m", xlim=(-2.15, 2.15), ylim=(-2.15, 2.15)
    )
    axes.add_patch(Circle((0, 0), 2, fill=False, label="the wall"))
    for index, (*center, _, radius) in enumerate(BALLS):
        axes.add_patch(
            Circle(center, radius, color="#888888", label=None if index else "obstacles")
        )
    for low, high, _ in tubes:
        for start, end in zip(low[:, :2], high[:, :2], strict=True):
            axes.add_patch(Rectangle(start, *(end - start), color="#bcd4f2", linewidth=0, zorder=0))
    axes.fill([], [], color="#bcd4f2", label="proved ways out, every 0.4 s")
    axes.plot(*x[:, :2].T, color=GREEN, label="the pilot flies")
    axes.plot(
        *np.where(is_changed[:, None], x[:, :2], np.nan).T,
        color=RED,
        linewidth=2.2,
        label="the shield steps in",
    )
    figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    save(figure, path)
