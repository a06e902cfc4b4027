"""The report on logs: one HTML page that needs no other file."""

import base64

from frtcbf.logs.replay import Replay
from frtcbf.report.drawing import as_bytes
from frtcbf.report.log_plots import log_figure, visited_figure
from frtcbf.report.log_summary import EVIDENCE, Lines
from frtcbf.report.templating import render

_MOST_DRAWN = 12  # logs; each takes seconds and some hundred kB


def log_page(replay: Replay, lines: Lines) -> str:
    hardest = sorted(replay.accounts, key=lambda each: -each.factor)[:_MOST_DRAWN]
    figures = [visited_figure(replay), *(log_figure(replay.problem, each) for each in hardest)]
    visited, *pictures = (base64.b64encode(as_bytes(each, ".png")).decode() for each in figures)
    return render(
        "logs.html",
        problem=replay.problem,
        result=replay.result,
        evidence=EVIDENCE,
        lines=[line for line in lines if line[1] != EVIDENCE],
        visited=visited,
        pictures=[
            (each.log.name, picture) for each, picture in zip(hardest, pictures, strict=True)
        ],
    )
