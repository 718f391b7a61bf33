"""The charts of a run's report."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import MaxNLocator

from basecamp_dist.reporting import units
from basecamp_dist.reporting.advice import THIN_SHARE_LIMIT
from basecamp_dist.reporting.drawing import BLUE, COLOURS, FAINT, GREEN, INK, MUTED, ORANGE, chart, label_ticks
from basecamp_dist.reporting.facts import Coverage, Facts
from workers.arrays import Floats, Ints
from workers.policies.kinds import KINDS

COLUMNS = 125  # A chart groups the steps into at most this many ranges, so that each stays visible.


class MeasureStyle(NamedTuple):
    line_colour: str
    colour_map: str
    format_tick: Callable[[float], str]


MEASURES = {
    "windows": MeasureStyle(BLUE, "Blues", units.count),
    "rank": MeasureStyle(GREEN, "Greens", units.count),
    "thin": MeasureStyle(ORANGE, "Oranges", lambda share: f"{100 * share:.3g}%"),
}


@chart(3.3, 2.9)
def standing(axes: Axes, facts: Facts) -> None:
    """Draw the values of random play, the policy and the upper bound, as bars that start at random play's value."""
    earned, floor = facts.earned, facts.random_value or 0.0
    label = "policy" if facts.result else "best so far"
    intervals = {
        "random": facts.random_interval,
        "policy": facts.result and (facts.result.ci_low, facts.result.ci_high),
    }
    bars = [("random", facts.random_value, MUTED), ("rule", facts.result.rule_value if facts.result else None, ORANGE)]
    bars.append((label, earned.value if earned else None, BLUE))
    known = [
        (name, value, colour)
        for name, value, colour in [*bars, ("upper bound", facts.bound, FAINT)]
        if value is not None
    ]
    for place, (name, value, colour) in enumerate(known):
        # The policy's bar is hollow unless it differs significantly from random play.
        hollow = name == label and (not facts.standing or facts.standing.verdict == "undecided")
        axes.bar(place, value - floor, 0.6, bottom=floor, color=colour, edgecolor=colour, linewidth=2, fill=not hollow)
        top = max(value, floor)
        if interval := intervals.get(name):
            axes.vlines(place, interval[0], interval[1], INK)
            top = max(top, interval[1])
        axes.annotate(units.number(value), (place, top), (0, 4), textcoords="offset points", ha="center")
    axes.set_xticks(range(len(known)), [name for name, *_ in known])
    axes.use_sticky_edges = False
    axes.margins(y=0.1)
    axes.grid(False, axis="x")
    axes.set_ylabel("value")


@chart(7, 2.9)
def learning_curve(axes: Axes, facts: Facts) -> None:
    """Draw each candidate's measured and predicted value, and the incumbent's value, against simulated steps.

    There is no error band, because it would hide that the incumbent's value is biased upward.
    """
    steps, value = np.array([(each.steps, each.value) for each in facts.incumbents]).T
    axes.plot(steps, value, color=INK, linewidth=1.4, label="best so far")
    learned = (kind.name for kind in KINDS.values() if kind.learned)
    for kind, colour in zip(learned, cycle(each for each in COLOURS if each != GREEN)):
        if results := [(each.steps, each.value, each.predicted) for each in facts.candidates if each.kind == kind]:
            at, earned, predicted = np.array(results, float).T
            axes.vlines(at, earned, np.where(np.isnan(predicted), earned, predicted), colour, alpha=0.35, linewidth=1)
            axes.plot(at, predicted, "o", color=colour, markerfacecolor="white", markersize=6.5)
            axes.plot(at, earned, "o", color=colour, markersize=4.5, label=f"{kind} policy")
    axes.plot([], [], "o", color=MUTED, markerfacecolor="white", label="predicted")
    if result := facts.result:
        axes.vlines(result.steps, result.ci_low, result.ci_high, GREEN)
        axes.plot(result.steps, result.value, "D", color=GREEN, label="final")
    low, high = axes.get_ylim()
    for name, level in (("random", facts.random_value), ("bound", facts.bound)):
        # Leave out a distant reference line, which would flatten the curve.
        if level is not None and 2 * low - high <= level <= 2 * high - low:
            axes.axhline(level, color=MUTED, linestyle=(0, (4, 3)), linewidth=0.8, zorder=1)
            if name == "random" and facts.random_interval:
                axes.axhspan(*facts.random_interval, color=MUTED, alpha=0.12, linewidth=0)
            axes.text(1.005, level, name, color=MUTED, va="center", transform=axes.get_yaxis_transform())
    if facts.steps > 10 * steps[0]:
        axes.set_xscale("log")
    else:
        axes.set_xlim(0, 1.04 * max(facts.steps, steps[-1]))
    label_ticks(axes.xaxis, units.count)
    axes.set(xlabel="simulated steps", ylabel="value")
    axes.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=6,
        borderaxespad=0,
        handletextpad=0.3,
        columnspacing=0.9,
        handlelength=1.2,
    )


@chart(5, 2.2)
def returns(axes: Axes, *samples: Sequence[float]) -> None:
    """Draw a histogram of each sample of returns that is not empty, on the same bins, in the order of COLOURS."""
    pooled = np.concatenate(samples)
    low, high = pooled.min(), pooled.max()
    margin = max(1e-6 * abs(high), 1e-300) if high - low > 1e-6 * abs(high) else max(0.05 * abs(high), 0.5)
    edges = np.linspace(low - margin, high + margin, min(max(round(len(samples[0]) ** 0.5) * 2 + 1, 7), 41) + 1)
    for sample, colour in zip(filter(None, samples), COLOURS, strict=False):
        shares = np.histogram(sample, edges)[0] / len(sample)
        axes.stairs(shares, edges, fill=True, color=colour, alpha=0.25)
        axes.stairs(shares, edges, color=colour, linewidth=1.5)
    axes.set(xlabel="return", ylabel="share of episodes")
    label_ticks(axes.yaxis, units.percent)


@chart(4.2, 1.7)
def actions_by_step(axes: Axes, by_step: dict[str, Any]) -> None:
    """Stack the shares of the commonest actions, in the order of COLOURS. The grey remainder is the other actions."""
    edges, below = by_step["edges"], np.zeros(len(by_step["decisions"]))
    axes.set_facecolor(FAINT)
    for (_, counts), colour in zip(by_step["actions"], COLOURS, strict=False):
        above = below + np.divide(counts, by_step["decisions"])
        axes.stairs(above, edges, baseline=below, fill=True, color=colour, linewidth=0)
        below = above
    axes.set(xlim=(0, edges[-1]), ylim=(0, 1), xlabel="step", yticks=[0, 0.5, 1])
    axes.grid(False)
    axes.xaxis.set_major_locator(_integer_ticks())
    label_ticks(axes.yaxis, units.percent)


@chart(4.2, 1.5)
def reward_by_step(axes: Axes, by_step: dict[str, Any]) -> None:
    edges, total = by_step["edges"], np.cumsum([0, *by_step["reward"]])
    axes.plot(edges, total, color=BLUE)
    axes.fill_between(edges, total, color=BLUE, alpha=0.1, linewidth=0)
    axes.set(xlim=(0, 1.01 * edges[-1]), xlabel="step")
    axes.xaxis.set_major_locator(_integer_ticks())


@chart(3, 1.6)
def trace(axes: Axes, episodes: Sequence[Sequence[float | None]]) -> None:
    """Draw one part's values in a few episodes, in the order of COLOURS. A missing reading leaves a gap."""
    for values, colour in zip(episodes, COLOURS, strict=False):
        axes.stairs(np.array(values, float), baseline=None, color=colour, linewidth=1, alpha=0.85)
    axes.set_xlabel("step")
    axes.xaxis.set_major_locator(_integer_ticks())


@chart(3, 2.3)
def observations_by_step(axes: Axes, by_step: dict[str, Any], observations: int) -> None:
    axes.stairs(by_step["observations"], by_step["edges"], baseline=None, color=BLUE, linewidth=1.5)
    axes.axhline(observations, color=MUTED, linestyle=(0, (4, 3)), linewidth=0.8)
    axes.set(ylim=(0, 1.08 * observations), xlabel="step")
    axes.xaxis.set_major_locator(_integer_ticks())
    axes.yaxis.set_major_locator(_integer_ticks())


@chart(3, 2.3)
def coverage(axes: Axes, history: Sequence[Coverage], measure: str) -> None:
    """Draw one of MEASURES as a heat map over iterations and steps (or window lengths).

    If either dimension has only one value, draw a line instead.
    """
    colour, colour_map, format_tick = MEASURES[measure]
    edges, table = binned([getattr(each, measure) for each in history], np.fmax if measure == "thin" else np.fmin)
    top = max(float(np.nanmax(table)), THIN_SHARE_LIMIT if measure == "thin" else 1)
    iterations, label = [each.iteration for each in history], history[0].axis
    if measure == "rank" and label != "step":
        edges, table, label = np.array([*iterations, iterations[-1] + 1]), table.T, "iteration"
    if len(table) == 1:
        axes.stairs(table[0], edges - 0.5, baseline=None, color=colour, linewidth=1.5)
        axes.stairs(table[0], edges - 0.5, fill=True, color=colour, alpha=0.12)
        axes.set_ylim(-0.02 * top, 1.08 * top)
        scale = axes.yaxis
    else:
        norm = LogNorm(1, top) if top > 200 else Normalize(0, top)
        rows = np.array([*iterations, iterations[-1] + 1]) - 0.5
        mesh = axes.pcolormesh(edges - 0.5, rows, table, cmap=colour_map, norm=norm, rasterized=True)
        bar = axes.figure.colorbar(mesh, aspect=25, pad=0.03)
        bar.outline.set_visible(False)
        axes.set(ylabel="iteration", facecolor="#eef1f4")
        axes.grid(False)
        axes.yaxis.set_major_locator(_integer_ticks())
        scale = bar.ax.yaxis
    if measure != "thin" and scale.get_scale() != "log":
        scale.set_major_locator(_integer_ticks())
    label_ticks(scale, format_tick)
    axes.set_xlabel(label)
    axes.xaxis.set_major_locator(_integer_ticks())


def binned(rows: Sequence[Sequence[float]], combine: np.ufunc) -> tuple[Ints, Floats]:
    """Group the rows' entries into columns. Return the edges [columns + 1] and a table [rows, columns].

    `combine` picks the worst entry of each group, so that one bad step in a thousand is still visible. Entries past
    the end of a row are NaN.
    """
    length = max(map(len, rows))
    table = np.array([[*row, *[np.nan] * (length - len(row))] for row in rows], float)
    starts = np.arange(0, length, -(-length // COLUMNS))
    return np.append(starts, length), combine.reduceat(table, starts, axis=1)


def _integer_ticks() -> MaxNLocator:
    return MaxNLocator(5, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)
