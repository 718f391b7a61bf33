"""The set of windows of the pooled learner, which vary in length and are shared by all steps of an episode.

It is a trie of windows with suffix links, so one table lookup finds the longest window that fits after each step. It
grows where counts are high.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from workers.arrays import Flags, Indices, Ints, Singles
from workers.compiled import kernel
from workers.shape import Shape

EMPTY = 0  # The node of the window of no steps.
START = 1  # The node at the start of an episode.
END = 2  # The node after termination.
FIXED = 3  # The number of those nodes, which every tree has.
MAX_NODES = 50_000  # Node numbers then fit in 16 bits, which keeps more of a policy in the processor's cache.


@dataclass(frozen=True)
class WindowTree:
    """Node z is the window `prefix[z]` followed by the symbol `last[z]`. Shorter windows come first."""

    shape: Shape
    prefix: Ints  # [nodes]
    last: Ints  # [nodes]
    length: Ints  # [nodes]
    with_actions: bool = True  # If False, windows hold observations alone: every action counts as action 0.

    @staticmethod
    def seed(shape: Shape, with_actions: bool = True) -> WindowTree:
        """Return the tree that has only the fixed nodes."""
        prefix, last, length = np.zeros((3, FIXED), np.int64)
        return WindowTree(shape, prefix, last, length, with_actions)

    def __len__(self) -> int:
        return len(self.prefix)

    @property
    def successor(self) -> NDArray[np.uint16]:
        """[nodes, symbols]: the longest window that fits after one more symbol."""
        return self._links[0]

    @property
    def shorter(self) -> Ints:
        """[nodes]: the longest proper suffix that is a node. It always comes earlier."""
        return self._links[1]

    @cached_property
    def _links(self) -> tuple[NDArray[np.uint16], Ints]:
        letters = self.shape.symbols if self.with_actions else self.shape.observations
        successor, shorter = _link(self.prefix, self.last, letters)
        if not self.with_actions:
            successor = np.tile(successor, self.shape.symbols // letters)
        if self.shape.terminates:
            successor[:, self.shape.end :: self.shape.observations] = END
        return successor, shorter

    def up_to(self, length: int) -> WindowTree:
        """Return the tree of the windows that are no longer than this. They keep their numbers."""
        return self._only(np.flatnonzero(self.length <= length))

    def trimmed(self, actions: Indices) -> tuple[WindowTree, Indices]:
        """Return the same policy, `actions` [rows, nodes], without the windows that act as their suffix does."""
        needed = (actions != actions[:, self.shorter]).any(axis=0)
        needed[:FIXED] = True
        for level in range(self.length.max(), 1, -1):
            needed[self.prefix[needed & (self.length == level)]] = True
        return self._only(np.flatnonzero(needed)), actions[:, needed]

    def _only(self, nodes: Ints) -> WindowTree:
        """Return the tree of these nodes, in this order. Their prefixes must be among them."""
        return replace(
            self, prefix=_places(nodes, len(self))[self.prefix[nodes]], last=self.last[nodes], length=self.length[nodes]
        )

    def regrown(self, visits: Singles, split_count: float, longest: int, max_nodes: int) -> tuple[WindowTree, Ints]:
        """Extend by one step the windows whose extension was seen `split_count` times, and keep the most frequent.

        `visits` [nodes, symbols] are folded counts. Returns the new tree, and for each old node the new node that
        inherits its counts.
        """
        if not self.with_actions:
            visits = visits.reshape(len(self), -1, self.shape.observations).sum(axis=1)
        # Windows of up to two steps need only be seen twice, so that exploration can use them at once.
        wanted = visits >= np.where(self.length < 2, min(2, split_count), split_count)[:, None]
        score = np.full(len(self), np.inf)
        score[FIXED:] = visits[self.prefix[FIXED:], self.last[FIXED:]]
        wanted[EMPTY] = visits[EMPTY] >= min(split_count, 1)  # Every symbol that was seen gets a window.
        wanted[START] &= not (self.shape.first_observation and self.with_actions)  # Reset's symbol marks the start.
        wanted[self.prefix[FIXED:], self.last[FIXED:]] = False
        wanted[END] = wanted[self.length >= longest] = False
        if self.shape.terminates:
            wanted[:, self.shape.end :: self.shape.observations] = False
        prefix, last = np.divmod(np.flatnonzero(wanted), wanted.shape[1])
        score = np.concatenate([score, visits[prefix, last]])
        length = np.concatenate([self.length, self.length[prefix] + 1])
        prefix, last = np.concatenate([self.prefix, prefix]), np.concatenate([self.last, last])

        score /= np.maximum(length, 1) ** 2  # A frequent path must not crowd out the short windows of new ground.
        score[(length == 1) & (prefix == EMPTY)] = np.inf
        for level in range(2, length.max() + 1):  # A window is kept only if its prefix is.
            at = np.flatnonzero(length == level)
            score[at] = np.minimum(score[at], score[prefix[at]])
        kept = np.sort(np.lexsort((length, -score))[:max_nodes])
        # Within a length, windows that begin at the start come last: their suffix has the same length.
        kept = kept[np.lexsort((_anchored(prefix, length)[kept], length[kept]))]
        kept = np.concatenate([np.arange(FIXED), kept[kept >= FIXED]])
        renumbered = _places(kept, len(prefix))
        heir = np.arange(len(self))
        while (lost := renumbered[heir] < 0).any():
            heir[lost] = self.shorter[heir[lost]]
        return replace(self, prefix=prefix, last=last, length=length)._only(kept), renumbered[heir]


def _places(nodes: Ints, total: int) -> Ints:
    """Return, for each of `total` nodes, its index in `nodes` or -1."""
    places = np.full(total, -1)
    places[nodes] = np.arange(len(nodes))
    return places


def _anchored(prefix: Ints, length: Ints) -> Flags:
    """Whether each window begins at the start of an episode."""
    anchored = np.arange(len(prefix)) == START
    for level in range(1, length.max() + 1):
        anchored[length == level] = anchored[prefix[length == level]]
    return anchored


@kernel
def _link(prefix: Ints, last: Ints, symbols: int) -> tuple[NDArray[np.uint16], Ints]:
    """Return the transition table and the suffix links, by the construction of Aho and Corasick (1975)."""
    successor, shorter = np.zeros((len(prefix), symbols), np.uint16), np.zeros(len(prefix), np.int64)
    for z in range(FIXED, len(prefix)):
        successor[prefix[z], last[z]] = z
    for z in range(1, len(prefix)):
        if z >= FIXED and prefix[z] != EMPTY:
            shorter[z] = successor[shorter[prefix[z]], last[z]]
        for symbol in range(symbols):
            if successor[z, symbol] == EMPTY:
                successor[z, symbol] = successor[shorter[z], symbol]
    return successor, shorter
