"""Where the report draws a policy graph's nodes and edges. The template makes the SVG, and escapes the names."""

from __future__ import annotations

import cmath
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from basecamp_dist.exporting.graph_files import edge_label
from basecamp_dist.planning.policy_graph import ENTRY, MOST_SYMBOLS, Decisions, Graph, decisions_of, imitations, replay
from basecamp_dist.planning.state_merging import merged_graphs
from basecamp_dist.problems.names import shortened
from basecamp_dist.problems.symbols.vocabulary import Vocabulary
from workers.shape import Shape

MOST_NODES, MOST_EDGES, AGREEMENT = 12, 30, 0.9  # of a graph that is worth drawing
MOST_STUMPED = 0.05  # The share of episodes in which a drawn graph may miss a choice that it cannot make.
LONGEST_NAME, LINES = 22, 2
LETTER, LINE = 6.6, 14  # about, in pixels


class Drawing(NamedTuple):
    box: tuple[int, int, int, int]  # left, top, width and height
    nodes: list[dict[str, Any]]
    edges: list[dict[str, Any]]
    agreement: float


def drawing_of(trails: list[list[int]], shape: Shape, names: Vocabulary) -> Drawing | None:
    """Of the smallest graph that acts about as well like the policy as any, if that is small enough to read."""
    episodes = [np.array(each) for each in trails if len(each) > shape.first_observation and _is_episode(each, shape)]
    if not episodes or names.symbols.size > MOST_SYMBOLS:
        return None
    data = decisions_of(episodes, shape)
    # Where one action is nearly always played, a graph of that alone would agree, and show nothing.
    needed = max(AGREEMENT, (1 + np.bincount(data.actions).max() / len(data.actions)) / 2 - 1e-9)

    def fit_to_draw(graph: Graph) -> bool:
        readable = len(graph.actions) <= MOST_NODES and len(graph.edges()) <= MOST_EDGES
        return readable and graph.agreement >= needed and _stumped(graph, data, shape.horizon) <= MOST_STUMPED

    graphs = list(filter(fit_to_draw, imitations(episodes, shape, MOST_NODES)))
    if not (graphs := graphs or list(filter(fit_to_draw, merged_graphs(episodes, shape)))):
        return None
    best = max(each.agreement for each in graphs)
    return _drawn(next(each for each in graphs if each.agreement >= best - 0.02), names)


def _stumped(graph: Graph, data: Decisions, horizon: int) -> float:
    """The share of episodes in which the graph's first error is a choice that it gets wrong more than now and then.

    A choice is an action after an observation. A graph that forgets a fact can agree at nearly every step, and still
    miss the one choice that depends on it. But many policies change their play as time runs out, so an error in the
    second half of the horizon is excused if the episode has met that observation before.
    """
    successor = np.vstack([graph.successor, np.resize(graph.first, graph.successor.shape[1])])
    lengths, followed = np.diff(data.offsets), replay(data, graph.actions, successor)[0]
    choices = np.unique(data.before * (data.actions.max() + 1) + data.actions, return_inverse=True)[1]
    ends = data.offsets[:-1] + followed
    made = np.bincount(choices, np.arange(len(choices)) < np.repeat(ends, lengths))
    errors = [
        at
        for start, at in zip(data.offsets[:-1][followed < lengths], ends[followed < lengths], strict=True)
        if at - start < horizon / 2 or data.before[at] not in data.before[start:at]
    ]
    missed = np.bincount(choices[errors], minlength=len(made))
    return float(missed[missed > made / 2].sum() / len(lengths))


def _is_episode(symbols: list[int], shape: Shape) -> bool:
    """A stored sample may be damaged, and the kernel checks no index."""
    return max(symbols) < shape.symbols and all(each % shape.observations != shape.end for each in symbols[:-1])


def _drawn(graph: Graph, names: Vocabulary) -> Drawing:
    """Points are complex numbers. Each label goes where along its edge it is furthest from all that is placed."""
    edges, at = graph.edges(), _places(graph)
    texts = [shortened(names.action_name(action), LONGEST_NAME) for action in graph.actions]
    half = [complex(LETTER * len(text) / 2 + 14, 15) for text in texts] + [3 + 3j]
    boxes, drawn = list(zip(at, half, strict=True)), []
    for (source, target), seen in edges.items():
        lines, start, end = (
            [shortened(line, LONGEST_NAME) for line in edge_label(seen, names, LINES)],
            at[source],
            at[target],
        )
        if source == target:
            outward = start / abs(start) if abs(start) > 1 else -1j
            pulls = [start + _rim(half[source], outward) + 85 * outward * cmath.rect(1, turn) for turn in (-0.5, 0.5)]
        else:
            pulls = [start + (end - start) * complex(share, -0.12) for share in (0.3, 0.7)]
        curve = [start + _rim(half[source], pulls[0] - start), *pulls, end + _rim(half[target], pulls[1] - end)]
        size = complex(LETTER * max(map(len, lines), default=0) / 2 + 2, LINE * len(lines) / 2)
        spots = [_along(curve, share) for share in (0.5, 0.42, 0.58, 0.34, 0.66, 0.26, 0.74)]
        spot = max(spots, key=lambda spot: min(6, *(_gap(spot, size, *box) for box in boxes)))  # noqa: B023
        boxes.append((spot, size))
        path = "M{} C{} {} {}".format(*(f"{point.real:.0f},{point.imag:.0f}" for point in curve))
        drawn.append({"path": path, "lines": lines, **_rectangle(spot, size)})
    nodes = [{"action": int(a), "text": texts[i], **_rectangle(at[i], half[i])} for i, a in enumerate(graph.actions)]
    corners = np.array([centre + sign * (size + 22 + 22j) for centre, size in boxes for sign in (-1, 1)])
    left, top = int(corners.real.min()), int(corners.imag.min())
    return Drawing(
        (left, top, int(corners.real.max()) - left, int(corners.imag.max()) - top), nodes, drawn, graph.agreement
    )


def _places(graph: Graph) -> list[complex]:
    """Round an ellipse, in an order that keeps edges short. The entry comes last."""
    count, pairs = len(graph.actions), [pair for pair in graph.edges() if pair[0] != ENTRY]
    ring = [-cmath.rect(count > 1, 2 * math.pi * i / count) for i in range(count)]
    at = [complex(point.real * min(150 + 35 * count, 420), point.imag * (40 + 13 * count)) for point in ring]

    def length(places: list[complex]) -> float:
        return sum(abs(places[source] - places[target]) for source, target in pairs)

    for i, j in list(itertools.combinations(range(1, count), 2)) * 3:
        swapped = at.copy()
        swapped[i], swapped[j] = at[j], at[i]
        at = min(at, swapped, key=length)
    return [*at, at[0] - 70 + 100j]


def _rim(half: complex, direction: complex) -> complex:
    """From a box's centre to just beyond its edge."""
    return direction / max(abs(direction.real) / (half.real + 2), abs(direction.imag) / (half.imag + 2))


def _along(curve: list[complex], t: float) -> complex:
    return sum(math.comb(3, i) * t**i * (1 - t) ** (3 - i) * point for i, point in enumerate(curve)) + 0j


def _gap(centre: complex, half: complex, other: complex, other_half: complex) -> float:
    apart, both = centre - other, half + other_half
    return max(abs(apart.real) - both.real, abs(apart.imag) - both.imag)


def _rectangle(centre: complex, half: complex) -> dict[str, int]:
    return {"x": round(centre.real), "y": round(centre.imag), "dx": round(half.real), "dy": round(half.imag)}
