"""Writes a stress test's HTML page, which plots the policy's value and the costs of learning against the horizon.

The test learns two built-in problems, the combination lock and Tiger, at several horizons. Each `Row` is one such run.
"""

from __future__ import annotations

from collections.abc import Sequence

from matplotlib.axes import Axes

from basecamp_dist.reporting.document import write_page
from basecamp_dist.reporting.drawing import COLOURS, chart, label_ticks
from basecamp_dist.reporting.stress import display
from basecamp_dist.reporting.stress.ladder import COSTS, PROBLEMS, Row, exponents


def write_plots(where: str, rows: Sequence[Row]) -> None:
    plots = {"Value": _values(rows)}
    for cost, (heading, _) in COSTS.items():
        if any(row.get(cost) for row in rows):
            plots[heading.capitalize()] = _growth(rows, cost)
    table = {"headings": display.HEADINGS, "cells": display.cells(rows), "notes": display.notes(rows)}
    write_page(where, "stress.html", plots=plots, **table)


@chart(3.4, 2.7)
def _growth(axes: Axes, rows: Sequence[Row], cost: str) -> None:
    """Plot one cost, such as time or memory, on log-log axes. The legend gives the fitted power of the horizon H."""
    fitted = {problem: growth[cost] for problem, growth in exponents(rows).items()}
    labels = [problem if k is None else f"{problem}: H^{k:.2f}" for problem, k in fitted.items()]
    _lines(axes, rows, cost, labels)
    axes.set_yscale("log")
    measured = [row[cost] for row in rows if row.get(cost)]
    axes.set_ylim(min(measured) / 1.6, max(measured) * 1.6)  # The margin makes a nearly constant cost look flat.
    label_ticks(axes.yaxis, COSTS[cost].format)


@chart(3.4, 2.7)
def _values(axes: Axes, rows: Sequence[Row]) -> None:
    """Plot the value of each run's policy.

    The combination lock pays once in an episode, but Tiger pays at every step. So that they fit on one scale, Tiger's
    value is divided by the horizon.
    """
    done = [row for row in rows if "value" in row]
    scaled = [row | {"value": row["value"] / (row["horizon"] if row["problem"] == "tiger" else 1)} for row in done]
    _lines(axes, scaled, "value", ["lock", "tiger, per step"])
    low, high = axes.get_ylim()
    axes.set_ylim(min(low, 0), max(1.1 * high, 0.1))


def _lines(axes: Axes, rows: Sequence[Row], key: str, labels: Sequence[str]) -> None:
    """Draw a line for each problem. A hollow marker is a run that the time limit stopped."""
    for problem, label, colour in zip(PROBLEMS, labels, COLOURS, strict=False):
        own = [row for row in rows if row["problem"] == problem and row.get(key) is not None]
        horizons, values = [row["horizon"] for row in own], [row[key] for row in own]
        axes.plot(horizons, values, color=colour, label=label)
        axes.scatter(
            horizons, values, 28, ["white" if row["cut_short"] else colour for row in own], ec=colour, zorder=3
        )
    ticks = sorted({row["horizon"] for row in rows})
    axes.set(xscale="log", xlabel="horizon H")
    axes.set_xticks(ticks, map(str, ticks))
    axes.set_xticks([], minor=True)
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, borderaxespad=0, handlelength=1, columnspacing=1)
