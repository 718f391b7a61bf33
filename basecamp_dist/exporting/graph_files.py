"""Writes a policy graph as text, in Graphviz's DOT format or in the .pg format of `pomdp-solve`."""

from __future__ import annotations

from typing import Any

from basecamp_dist.planning.policy_graph import ENTRY, Graph
from basecamp_dist.problems.names import printable
from basecamp_dist.problems.symbols.vocabulary import Vocabulary

MAX_LABEL_LINES = 12  # An edge with more observations gives a count of the rest, to stay readable.
MAX_NAME_LENGTH = 200  # A longer name is truncated.


def pg_text(graph: Graph) -> str:
    """Return one line for each node: its number, its action, and its next node for each observation."""
    rows = enumerate(zip(graph.actions.tolist(), graph.successor.tolist(), strict=True))
    return "".join(f"{node} {action}  {' '.join(map(str, successors))}\n" for node, (action, successors) in rows)


def pg_legend(graph: Graph, names: Vocabulary) -> dict[str, Any]:
    """Return the names that a .pg file has no place for: each column's observation, and each action's name."""
    return {
        "columns": [names.observation_name(seen) for seen in range(graph.successor.shape[1])],
        "actions": {str(action): names.action_name(action) for action in sorted(set(graph.actions.tolist()))},
    }


def dot_text(graph: Graph, names: Vocabulary) -> str:
    """Return the graph in DOT format, without the edges that no sampled episode took."""
    lines = ["digraph policy {", "  rankdir=LR;", "  node [shape=box, style=rounded];", "  start [shape=point];"]
    lines += [f"  {node} [label={_label([names.action_name(action)])}];" for node, action in enumerate(graph.actions)]
    for (source, target), seen in graph.edges().items():
        label = f" [label={_label(edge_label(seen, names, MAX_LABEL_LINES))}]" if seen else ""
        lines.append(f"  {'start' if source == ENTRY else source} -> {target}{label};")
    return "\n".join([*lines, "}\n"])


def edge_label(seen: list[int], names: Vocabulary, max_lines: int) -> list[str]:
    """Return the lines of an edge's label, which name the observations in `seen`."""
    if len(seen) == names.symbols.size > 1:
        return ["any"]
    if len(seen) <= max_lines:
        return [*map(names.observation_name, seen)]
    shown = seen[: max_lines - 1]
    return [*map(names.observation_name, shown), f"and {len(seen) - len(shown)} more"]


def _label(lines: list[str]) -> str:
    """Quote a label for Graphviz, which interprets backslashes and HTML entities even inside quotes."""
    escapes = str.maketrans({"\\": "\\\\", '"': '\\"', "&": "&amp;"})
    return '"' + "\\n".join(printable(line[:MAX_NAME_LENGTH]).translate(escapes) for line in lines) + '"'
