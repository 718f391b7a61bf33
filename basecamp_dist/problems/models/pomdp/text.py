"""Splits a `.pomdp` file into statements, and keeps their positions for error messages."""

from __future__ import annotations

import math
import re
import sys
import unicodedata
from array import array
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from basecamp_dist.problems.models.files import decoded, narrowed
from basecamp_dist.problems.names import quoted, suggestion
from storage.errors import InputError

KEYWORDS = ("discount", "values", "states", "actions", "observations", "start", "T", "O", "R")
_ENTRY_KEYWORDS = frozenset("tor")

_HEAD = re.compile(
    r"(?<!\S)((?a:[tor]|discount|values|states|actions|observations|start)|start\s++(?a:include|exclude))\s*+:",
    re.IGNORECASE,
)
_WORD = re.compile(r":|[^\s:]+")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f\x7f]")
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060]")
_THOUSANDS = re.compile(r"[-+\u2212]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?([eE][-+]?\d+)?")
_DECIMAL_COMMA = re.compile(r"[-+\u2212]?(\d*|[1-9]\d{0,2}(\.\d{3})+),\d+([eE][-+]?\d+)?")
ROUNDED_ZERO = 1e-12  # A probability at most this far below 0 is read as 0: computing 1 - a - b can leave one.


class Located(InputError):
    """An error whose message already names the file."""


class Statement(NamedTuple):
    keyword: str  # in lower case
    begin: int  # The body's offset in the text. It begins just after the keyword's colon.
    end: int


class Text:
    """A file's text without comments. Line numbers are worked out only for errors."""

    def __init__(self, data: bytes, name: str) -> None:
        self.name, self.text = name, _decode(data)
        if control := _CONTROL.search(self.text):
            cause = f"the file is binary, not .pomdp text: it has the control character {control[0]!r}"
            packed = data.startswith((b"\x1f\x8b", b"PK\x03\x04"))
            raise self.error_at(control.start(), "the file is compressed; unpack it first" if packed else cause)
        if not self.text or self.text.isspace():
            cause = "the file is empty, but for comments" if b"#" in data else "the file is empty"
            raise Located(f"{name}: {cause}")
        # Statements are kept as parallel arrays to save memory, since a large file has millions.
        self._keywords: list[str] = []
        self._begins, self._ends = array("q"), array("q")
        for keyword, begin, end in self._split():
            self._keywords.append(sys.intern(keyword))
            self._begins.append(begin)
            self._ends.append(end)

    def statements(self, entries: bool) -> Iterator[Statement]:
        """Yield the T, O and R statements if `entries` is true, and otherwise the header's statements."""
        for keyword, begin, end in zip(self._keywords, self._begins, self._ends, strict=True):
            if (keyword in _ENTRY_KEYWORDS) == entries:
                yield Statement(keyword, begin, end)

    def _split(self) -> Iterator[tuple[str, int, int]]:
        text, keyword, begin, last_colon = self.text, "", 0, 0
        for head in _HEAD.finditer(text):
            at = head.start()
            # In an entry, a word after a colon is a name, even if it is spelt like a keyword.
            is_name = keyword in _ENTRY_KEYWORDS and text[last_colon:at].rstrip()[-1:] in ":"
            last_colon = head.end()
            if not is_name:
                if keyword:
                    yield keyword, begin, at
                else:
                    self._check_opening(at)
                keyword, begin = head[1].lower(), last_colon
        if not keyword:
            self._check_opening(len(text))
        yield keyword, begin, len(text)

    def _check_opening(self, end: int) -> None:
        """Refuse any text before the first keyword, which is at offset `end`."""
        if first := _WORD.search(self.text, 0, end):
            if first[0].startswith("<"):
                raise self.error_at(first.start(), "this is XML; give a POMDPX file the ending .pomdpx")
            raise self.error_at(first.start(), unknown_keyword(first[0]))

    def words(self, statement: Statement) -> list[str]:
        return self.text[statement.begin : statement.end].replace(":", " : ").split()

    def line(self, offset: int) -> int:
        return self.text.count("\n", 0, offset) + 1

    def error_at(self, offset: int, cause: str) -> Located:
        return Located(f"{self.name}, line {self.line(offset)}: {cause}")

    def offset(self, statement: Statement, word: int) -> int:
        """Return the offset of the body's word number `word`, or of the body's start if there is no such word."""
        matches = _WORD.finditer(self.text, statement.begin, statement.end)
        found = next(islice(matches, word, None), None) if word >= 0 else None
        return found.start() if found else statement.begin

    def error(self, statement: Statement, cause: str, word: int = -1) -> Located:
        return self.error_at(self.offset(statement, word), cause)

    def numbers(self, statement: Statement, words: list[str], first: int, signed: bool) -> list[float]:
        """Parse `words[first:]` as finite numbers. Unless `signed`, they are probabilities and cannot be negative."""
        values = []
        for at in range(first, len(words)):
            value = as_number(words[at])
            if value is None:
                self.check_no_keyword(statement, words, at)
                raise self.error(statement, not_a_number(words[at]), at)
            if not math.isfinite(value):
                raise self.error(statement, f"the number {quoted(words[at])} is not finite", at)
            if value < 0 and not signed:
                if value < -ROUNDED_ZERO:
                    raise self.error(statement, f"the probability {value:g} is negative", at)
                value = 0.0
            values.append(value)
        return values

    def check_no_keyword(self, statement: Statement, words: list[str], first: int = 0) -> None:
        """Refuse a colon among `words[first:]`: it means that a statement with an unknown keyword follows."""
        if ":" in words[first:]:
            colon = words.index(":", first)
            if colon == 0 or words[colon - 1] == ":" or as_number(words[colon - 1]) is not None:
                raise self.error(statement, "unexpected colon", colon)
            at = colon - 2 if colon > 1 and words[colon - 2].lower() in ("start", *_ENTRY_KEYWORDS) else colon - 1
            raise self.error(statement, unknown_keyword(" ".join(words[at:colon])), at)


def as_number(word: str) -> float | None:
    try:
        return None if "_" in word else float(word.replace("\u2212", "-"))
    except ValueError:
        return None


def comma_advice(word: str) -> str | None:
    """Say how to write a number that has a comma. Where the comma has two readings, as in 6,000, both are named."""
    whole, decimal = quoted(word.replace(",", "")), quoted(word.replace(".", "").replace(",", "."))
    if has_thousands(word) and _DECIMAL_COMMA.fullmatch(word):
        readings = f"write {whole} if the comma separates thousands, or {decimal} if it is a decimal comma"
        return f"{quoted(word)} has two readings; {readings}"
    if has_thousands(word):
        return f"{quoted(word)} has commas between its thousands; write {whole}"
    if _DECIMAL_COMMA.fullmatch(word):
        return f"{quoted(word)} has a decimal comma; write {decimal}, and no thousands separators"
    return None


def has_thousands(word: str) -> bool:
    """Whether the word can be read as a number with commas between its thousands."""
    return bool(_THOUSANDS.fullmatch(word))


def not_a_number(word: str) -> str:
    if advice := comma_advice(word):
        return advice
    if "," in word or ";" in word:
        return f"{quoted(word)} is not a number; separate numbers with spaces, and use decimal points, not commas"
    if word.upper() in (keyword.upper() for keyword in KEYWORDS):
        return unknown_keyword(word)
    return f"expected a number, found {quoted(word)}{suggestion(word, ['uniform', 'identity', 'reset'])}"


def unknown_keyword(word: str) -> str:
    first = word.split()[0]
    if first.lower() in (keyword.lower() for keyword in KEYWORDS) and not word.lower().startswith("start "):
        return f"expected a colon after {quoted(first)}"
    close = suggestion(word, [*KEYWORDS, "start include", "start exclude"])
    return f"unknown keyword {quoted(word)}{close or '; the keywords are ' + ', '.join(KEYWORDS)}"


def _decode(data: bytes) -> str:
    # Comments are removed before decoding, so that their encoding never matters.
    text = decoded(re.sub(rb"#[^\n]*", b"", narrowed(data)))
    return text if text.isascii() else unicodedata.normalize("NFC", _INVISIBLE.sub("", text))
