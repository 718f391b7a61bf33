"""A fixed tree for merging partial results.

Its shape depends only on their number, so floating-point sums are reproducible to the bit.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Generic, NamedTuple, TypeVar

T = TypeVar("T")

FAN_IN = 8  # A merge combines at most this many parts. Changing it changes the rounding of sums.


class Node(NamedTuple):
    """A node of the tree, which covers up to `FAN_IN**level` items from item `position * FAN_IN**level` on."""

    level: int
    position: int


class MergeTree(Generic[T]):
    """Collects parts in any order, and hands them back in groups that are ready to merge."""

    def __init__(self, leaves: int) -> None:
        if leaves < 1:
            raise ValueError("a job needs at least one item")
        self._level_sizes = [leaves]
        while self._level_sizes[-1] > 1:
            self._level_sizes.append(-(-self._level_sizes[-1] // FAN_IN))
        self.root = Node(len(self._level_sizes) - 1, 0)
        self._waiting: dict[Node, dict[int, T]] = {}

    def add(self, node: Node, part: T) -> tuple[Node, list[T]] | None:
        """Add a node's value.

        If that completes a group, return the parent and the group's values in order. A group of one value is the
        final result.
        """
        parent, children, position = self.parent(node)
        group = self._waiting.setdefault(parent, {})
        group[position] = part
        if len(group) < children:
            return None
        del self._waiting[parent]
        return parent, [group[position] for position in sorted(group)]

    def parent(self, node: Node) -> tuple[Node, int, int]:
        """Return the node at which a value is next merged, that node's number of children, and the value's position.

        An only child moves up without a merge.
        """
        while node != self.root:
            parent = Node(node.level + 1, node.position // FAN_IN)
            children = min(FAN_IN, self._level_sizes[node.level] - parent.position * FAN_IN)
            if children > 1:
                return parent, children, node.position
            node = parent
        return node, 1, 0

    def clear(self) -> None:
        self._waiting.clear()

    def leaves(self, node: Node) -> range:
        """Return the positions of the items that a node covers."""
        span = FAN_IN**node.level
        return range(node.position * span, min((node.position + 1) * span, self._level_sizes[0]))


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
