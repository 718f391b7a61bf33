"""A policy graph as text, for Graphviz or as `pomdp-solve` writes one."""

from __future__ import annotations

from typing import Any

from basecamp_dist.planning.policy_graph import ENTRY, Graph
from basecamp_dist.problems.names import printable
from basecamp_dist.problems.symbols.vocabulary import Vocabulary

LISTED, LONGEST_NAME = 12, 200  # observations on one edge, and characters in one name


def pg_text(graph: Graph) -> str:
    """A line for each node: its number, its action, and its next node for each observation."""
    rows = enumerate(zip(graph.actions.tolist(), graph.successor.tolist(), strict=True))
    return "".join(f"{node} {action}  {' '.join(map(str, onward))}\n" for node, (action, onward) in rows)


def pg_legend(graph: Graph, names: Vocabulary) -> dict[str, Any]:
    """What a .pg file cannot say: the observation of each column of next nodes, and the name of each action in it."""
    return {
        "columns": [names.observation_name(seen) for seen in range(graph.successor.shape[1])],
        "actions": {str(action): names.action_name(action) for action in sorted(set(graph.actions.tolist()))},
    }


def dot_text(graph: Graph, names: Vocabulary) -> str:
    """It leaves out the edges that no sampled episode took."""
    lines = ["digraph policy {", "  rankdir=LR;", "  node [shape=box, style=rounded];", "  start [shape=point];"]
    lines += [f"  {node} [label={_label([names.action_name(action)])}];" for node, action in enumerate(graph.actions)]
    for (source, target), seen in graph.edges().items():
        label = f" [label={_label(edge_label(seen, names, LISTED))}]" if seen else ""
        lines.append(f"  {'start' if source == ENTRY else source} -> {target}{label};")
    return "\n".join([*lines, "}\n"])


def edge_label(seen: list[int], names: Vocabulary, most: int) -> list[str]:
    if len(seen) == names.symbols.size > 1:
        return ["any"]
    shown = seen if len(seen) <= most else seen[: most - 1]
    return [*map(names.observation_name, shown), *[f"and {len(seen) - len(shown)} more"] * (len(seen) > len(shown))]


def _label(lines: list[str]) -> str:
    """Graphviz obeys backslashes and HTML entities within quotes."""
    escapes = str.maketrans({"\\": "\\\\", '"': '\\"', "&": "&amp;"})
    return '"' + "\\n".join(printable(line[:LONGEST_NAME]).translate(escapes) for line in lines) + '"'
