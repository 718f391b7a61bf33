"""The names of a model's states, actions and observations, and how messages show users' text."""

from __future__ import annotations

import difflib
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Any

from storage.errors import InputError

Names = tuple[str, ...] | None  # None means that the items have only indices.


def quoted(text: str) -> str:
    """Return the text shortened, in quotes, and with control characters escaped."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def printable(text: str) -> str:
    """Escape control characters, so that the text cannot steer a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def shortened(text: str, longest: int) -> str:
    return printable(text if len(text) <= longest else text[: longest - 1] + "…")


def label(names: Sequence[str] | None, index: int) -> str:
    return quoted(names[index]) if names else str(index)


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return "; did you mean ...?" if a known name is close to `word`, and otherwise ""."""
    # Matching is slow, so both sizes are capped.
    folded = {name[:60].casefold(): name for name in islice(known, 50_000)}
    word = word[:60].casefold()
    close = [word] if word in folded else difflib.get_close_matches(word, folded, n=1)
    return f"; did you mean {quoted(folded[close[0]])}?" if close else ""


def checked_names(given: Any, count: int, kind: str) -> Names:
    if given is None:
        return None
    try:
        names = tuple(name.decode(errors="replace") if isinstance(name, bytes) else str(name) for name in given)
    except TypeError:
        names = ()
    if isinstance(given, str) or len(names) != count:
        raise InputError(f"{kind}_names must be a list of {count} names, one for each {kind}")
    if len(set(names)) < count:
        raise InputError(f"duplicate {kind} name {quoted(Counter(names).most_common(1)[0][0])}")
    return names
