"""Windows of varying length that all steps share: a suffix automaton that grows where counts are high."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from workers.compiled import kernel
from workers.shape import Shape

EMPTY, START, END = 0, 1, 2  # the window of no steps, the start of an episode, and what follows its termination
FIXED = 3
MOST_NODES = 50_000  # their numbers fit 16 bits, which keeps more of a policy in the cache


@dataclass(frozen=True)
class WindowTree:
    """Node z is the window `prefix[z]` followed by the symbol `last[z]`. Shorter windows come first."""

    shape: Shape
    prefix: NDArray[np.int64]  # [nodes]
    last: NDArray[np.int64]  # [nodes]
    length: NDArray[np.int64]  # [nodes]
    with_actions: bool = True  # if not, every step is taken for one of action 0

    @staticmethod
    def seed(shape: Shape, with_actions: bool = True) -> WindowTree:
        prefix, last, length = np.zeros((3, FIXED), np.int64)
        return WindowTree(shape, prefix, last, length, with_actions)

    def __len__(self) -> int:
        return len(self.prefix)

    @property
    def successor(self) -> NDArray[np.uint16]:
        """[nodes, symbols]: the longest window that fits after one more symbol."""
        return self._links[0]

    @property
    def shorter(self) -> NDArray[np.int64]:
        """[nodes]: the longest proper suffix that is a node. It always comes earlier."""
        return self._links[1]

    @cached_property
    def _links(self) -> tuple[NDArray[np.uint16], NDArray[np.int64]]:
        letters = self.shape.symbols if self.with_actions else self.shape.observations
        successor, shorter = _link(self.prefix, self.last, letters)
        if not self.with_actions:
            successor = np.tile(successor, self.shape.symbols // letters)
        if self.shape.terminates:
            successor[:, self.shape.end :: self.shape.observations] = END
        return successor, shorter

    def up_to(self, length: int) -> WindowTree:
        """The windows no longer than this. They keep their numbers."""
        return self._only(np.flatnonzero(self.length <= length))

    def trimmed(self, actions: NDArray[Any]) -> tuple[WindowTree, NDArray[Any]]:
        """The same policy without the windows that only repeat their suffix's action. actions: [rows, nodes]."""
        needed = (actions != actions[:, self.shorter]).any(axis=0)
        needed[:FIXED] = True
        for level in range(self.length.max(), 1, -1):
            needed[self.prefix[needed & (self.length == level)]] = True
        return self._only(np.flatnonzero(needed)), actions[:, needed]

    def _only(self, nodes: NDArray[np.int64]) -> WindowTree:
        """These nodes, in this order. Their prefixes are among them."""
        return replace(
            self, prefix=_places(nodes, len(self))[self.prefix[nodes]], last=self.last[nodes], length=self.length[nodes]
        )

    def regrown(self, visits: NDArray[Any], split: float, longest: int, most: int) -> tuple[WindowTree, NDArray[Any]]:
        """Keep the `most` windows seen most often, out of these and those one step longer seen `split` times.

        visits: [nodes, symbols], folded. Returns the tree, and the new node that takes over each old one's counts.
        """
        if not self.with_actions:
            visits = visits.reshape(len(self), -1, self.shape.observations).sum(axis=1)
        score, wanted = np.full(len(self), np.inf), visits >= np.where(self.length < 2, min(2, split), split)[:, None]
        score[FIXED:] = visits[self.prefix[FIXED:], self.last[FIXED:]]
        wanted[EMPTY] = visits[EMPTY] >= min(split, 1)  # every symbol seen is worth a window
        wanted[START] &= not (self.shape.first_observation and self.with_actions)  # the reset symbol marks the start
        wanted[self.prefix[FIXED:], self.last[FIXED:]] = False
        wanted[END] = wanted[self.length >= longest] = False
        if self.shape.terminates:
            wanted[:, self.shape.end :: self.shape.observations] = False
        prefix, last = np.divmod(np.flatnonzero(wanted), wanted.shape[1])
        score = np.concatenate([score, visits[prefix, last]])
        length = np.concatenate([self.length, self.length[prefix] + 1])
        prefix, last = np.concatenate([self.prefix, prefix]), np.concatenate([self.last, last])

        score /= np.maximum(length, 1) ** 2  # a well-trodden path must not crowd out the short windows of new ground
        score[(length == 1) & (prefix == EMPTY)] = np.inf
        for level in range(2, length.max() + 1):  # no window outlasts its prefix
            at = np.flatnonzero(length == level)
            score[at] = np.minimum(score[at], score[prefix[at]])
        kept = np.sort(np.lexsort((length, -score))[:most])
        # Within a length, windows that begin at the start come last: their suffix has the same length.
        kept = kept[np.lexsort((_anchored(prefix, length)[kept], length[kept]))]
        kept = np.concatenate([np.arange(FIXED), kept[kept >= FIXED]])
        renumbered = _places(kept, len(prefix))
        heir = np.arange(len(self))
        while (lost := renumbered[heir] < 0).any():
            heir[lost] = self.shorter[heir[lost]]
        return replace(self, prefix=prefix, last=last, length=length)._only(kept), renumbered[heir]


def _places(nodes: NDArray[np.int64], total: int) -> NDArray[np.int64]:
    """[total]: each node's place in `nodes`, or -1."""
    places = np.full(total, -1)
    places[nodes] = np.arange(len(nodes))
    return places


def _anchored(prefix: NDArray[np.int64], length: NDArray[np.int64]) -> NDArray[np.bool_]:
    """Whether each window begins at the start of an episode."""
    anchored = np.arange(len(prefix)) == START
    for level in range(1, length.max() + 1):
        anchored[length == level] = anchored[prefix[length == level]]
    return anchored


@kernel
def _link(prefix: Any, last: Any, symbols: int) -> tuple[Any, Any]:
    """The Aho-Corasick construction."""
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
