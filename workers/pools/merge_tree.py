"""The one order in which parts are merged. It depends on their number alone, so sums repeat to the bit."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Generic, NamedTuple, TypeVar

T = TypeVar("T")

FAN_IN = 8


class Node(NamedTuple):
    """Stands for the items `position * FAN_IN**level` up to the next position's."""

    level: int
    position: int


class MergeTree(Generic[T]):
    """Collects parts in any order, and hands them back in groups that are ready to merge."""

    def __init__(self, leaves: int) -> None:
        if leaves < 1:
            raise ValueError("a job needs at least one item")
        self._widths = [leaves]
        while self._widths[-1] > 1:
            self._widths.append(-(-self._widths[-1] // FAN_IN))
        self.root = Node(len(self._widths) - 1, 0)
        self._waiting: dict[Node, dict[int, T]] = {}

    def add(self, node: Node, part: T) -> tuple[Node, list[T]] | None:
        """If this part was the last that a node lacked: that node and its parts. One part means the final value."""
        parent, children, position = self.parent(node)
        group = self._waiting.setdefault(parent, {})
        group[position] = part
        if len(group) < children:
            return None
        del self._waiting[parent]
        return parent, [group[position] for position in sorted(group)]

    def parent(self, node: Node) -> tuple[Node, int, int]:
        """Where a part is next merged, among how many, and in which place. An only child moves up as it is."""
        while node != self.root:
            parent = Node(node.level + 1, node.position // FAN_IN)
            children = min(FAN_IN, self._widths[node.level] - parent.position * FAN_IN)
            if children > 1:
                return parent, children, node.position
            node = parent
        return node, 1, 0

    def clear(self) -> None:
        self._waiting.clear()

    def leaves(self, node: Node) -> range:
        span = FAN_IN**node.level
        return range(node.position * span, min((node.position + 1) * span, self._widths[0]))


def fold(parts: Iterable[T], count: int, merge: Callable[[Sequence[T]], T]) -> T:
    """Merge `count` parts as they come, holding fewer than FAN_IN of them for each level."""
    tree = MergeTree[T](count)
    for position, part in enumerate(parts):
        ready = tree.add(Node(0, position), part)
        while ready:
            node, group = ready
            if len(group) == 1:
                return group[0]
            ready = tree.add(node, merge(group))
    raise ValueError(f"fewer than {count} parts")
