"""Fits a small policy graph to sample episodes, and lays it out. The template writes the SVG and escapes the names."""

from __future__ import annotations

import cmath
import itertools
import math
from typing import NamedTuple

import numpy as np

from basecamp_dist.exporting.graph_files import edge_label
from basecamp_dist.planning.policy_graph import ENTRY, MAX_SYMBOLS, Decisions, Graph, decisions_of, imitations, replay
from basecamp_dist.planning.state_merging import merged_graphs
from basecamp_dist.problems.names import shortened
from basecamp_dist.problems.symbols.vocabulary import Vocabulary
from workers.shape import Shape

MAX_DRAWN_NODES = 12  # A graph with more nodes is too crowded to read.
MAX_DRAWN_EDGES = 30  # So is one with more edges.
MIN_AGREEMENT = 0.9  # A drawn graph must match at least this share of the policy's decisions.
AGREEMENT_TOLERANCE = 0.02  # A smaller graph is preferred if its agreement is within this of the best.
MAX_SYSTEMATIC_ERROR_SHARE = 0.05  # A drawn graph may make a systematic error in at most this share of the episodes.
MAX_NAME_LENGTH = 22  # Longer names are shortened, so that labels do not overlap.
MAX_LABEL_LINES = 2  # An edge with more observations gives a count of the rest.
LETTER_PIXELS = 6.6  # The approximate advance of one letter in the graph's font.
LINE_PIXELS = 14  # The height of a line of text. graph.html uses the same number.


class Box(NamedTuple):
    """A rectangle in pixels, given by its centre and half of its size along each axis."""

    x: int
    y: int
    dx: int
    dy: int


class DrawnNode(NamedTuple):
    action: int
    text: str
    box: Box


class DrawnEdge(NamedTuple):
    path: str  # The curve, as SVG path data.
    lines: list[str]  # The label.
    box: Box  # Where the label goes.


class Drawing(NamedTuple):
    box: tuple[int, int, int, int]  # The SVG's viewBox.
    nodes: list[DrawnNode]
    edges: list[DrawnEdge]
    agreement: float


def drawing_of(trails: list[list[int]], shape: Shape, names: Vocabulary) -> Drawing | None:
    """Lay out the smallest graph that imitates the policy about as well as any.

    Return None if no graph is both faithful and small enough to read. `trails` holds each episode's symbols.
    """
    episodes = [np.array(each) for each in trails if len(each) > shape.first_observation and _is_episode(each, shape)]
    if not episodes or names.symbols.size > MAX_SYMBOLS:
        return None
    data = decisions_of(episodes, shape)
    # If one action dominates, a single node would agree often and explain nothing. So the graph must also make at most
    # half as many errors as that node.
    needed = max(MIN_AGREEMENT, (1 + np.bincount(data.actions).max() / len(data.actions)) / 2 - 1e-9)

    def fit_to_draw(graph: Graph) -> bool:
        readable = len(graph.actions) <= MAX_DRAWN_NODES and len(graph.edges()) <= MAX_DRAWN_EDGES
        return (
            readable
            and graph.agreement >= needed
            and _systematic_error_share(graph, data, shape.horizon) <= MAX_SYSTEMATIC_ERROR_SHARE
        )

    graphs = list(filter(fit_to_draw, imitations(episodes, shape, MAX_DRAWN_NODES)))
    if not (graphs := graphs or list(filter(fit_to_draw, merged_graphs(episodes, shape)))):
        return None
    best = max(each.agreement for each in graphs)
    return _lay_out(next(each for each in graphs if each.agreement >= best - AGREEMENT_TOLERANCE), names)


def _systematic_error_share(graph: Graph, data: Decisions, horizon: int) -> float:
    """Return the share of episodes in which the graph's first error is on a choice that it often gets wrong.

    A choice is an (observation, next action) pair. A graph that forgets a fact can agree at nearly every step, and
    still miss the one choice that depends on that fact. However, many policies change their play as time runs out,
    so an error in the second half of the horizon is ignored if the episode has already met that observation.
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
    """Check that the symbols are valid. A stored sample may be damaged, and the kernel does no bounds checks."""
    return max(symbols) < shape.symbols and all(each % shape.observations != shape.end for each in symbols[:-1])


def _lay_out(graph: Graph, names: Vocabulary) -> Drawing:
    """Place the nodes, edges and labels.

    Points are complex numbers, and each label goes at the point of its edge that is clearest of what is already
    placed.
    """
    edges, at = graph.edges(), _node_positions(graph)
    texts = [shortened(names.action_name(action), MAX_NAME_LENGTH) for action in graph.actions]
    half = [complex(LETTER_PIXELS * len(text) / 2 + 14, 15) for text in texts] + [3 + 3j]
    boxes, drawn = list(zip(at, half, strict=True)), []
    for (source, target), seen in edges.items():
        lines, start, end = (
            [shortened(line, MAX_NAME_LENGTH) for line in edge_label(seen, names, MAX_LABEL_LINES)],
            at[source],
            at[target],
        )
        if source == target:
            outward = start / abs(start) if abs(start) > 1 else -1j
            controls = [
                start + _rim(half[source], outward) + 85 * outward * cmath.rect(1, turn) for turn in (-0.5, 0.5)
            ]
        else:
            controls = [start + (end - start) * complex(share, -0.12) for share in (0.3, 0.7)]
        curve = [
            start + _rim(half[source], controls[0] - start),
            *controls,
            end + _rim(half[target], controls[1] - end),
        ]
        size = complex(LETTER_PIXELS * max(map(len, lines), default=0) / 2 + 2, LINE_PIXELS * len(lines) / 2)
        spots = [_bezier_point(curve, share) for share in (0.5, 0.42, 0.58, 0.34, 0.66, 0.26, 0.74)]
        spot = max(spots, key=lambda spot: min(6, *(_gap(spot, size, *box) for box in boxes)))  # noqa: B023
        boxes.append((spot, size))
        path = "M{} C{} {} {}".format(*(f"{point.real:.0f},{point.imag:.0f}" for point in curve))
        drawn.append(DrawnEdge(path, lines, _rectangle(spot, size)))
    nodes = [DrawnNode(int(a), texts[i], _rectangle(at[i], half[i])) for i, a in enumerate(graph.actions)]
    corners = np.array([centre + sign * (size + 22 + 22j) for centre, size in boxes for sign in (-1, 1)])
    left, top = int(corners.real.min()), int(corners.imag.min())
    return Drawing(
        (left, top, int(corners.real.max()) - left, int(corners.imag.max()) - top), nodes, drawn, graph.agreement
    )


def _node_positions(graph: Graph) -> list[complex]:
    """Place the nodes on an ellipse, in an order that keeps edges short. The entry point's position comes last."""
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
    """Return the offset from a box's centre to just outside its border, in the given direction."""
    return direction / max(abs(direction.real) / (half.real + 2), abs(direction.imag) / (half.imag + 2))


def _bezier_point(curve: list[complex], t: float) -> complex:
    return sum(math.comb(3, i) * t**i * (1 - t) ** (3 - i) * point for i, point in enumerate(curve)) + 0j


def _gap(centre: complex, half: complex, other: complex, other_half: complex) -> float:
    """Return the distance between two boxes, which is negative if they overlap."""
    apart, both = centre - other, half + other_half
    return max(abs(apart.real) - both.real, abs(apart.imag) - both.imag)


def _rectangle(centre: complex, half: complex) -> Box:
    return Box(round(centre.real), round(centre.imag), round(half.real), round(half.imag))
