"""Parses XML into elements that record their line numbers. No entity is expanded, and no other file is opened."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass, field
from typing import NoReturn
from xml.parsers import expat

from basecamp_dist.problems.models.files import decoded, narrowed
from basecamp_dist.problems.names import quoted, suggestion
from storage.errors import InputError

MAX_DEPTH = 32  # Elements may be nested this deep, which is far more than a valid file needs.
_DECLARATION = re.compile(rb"""(?s)\A(?:\s|<!--.*?-->)*+<\?xml\s(?:[^>]*?encoding\s*=\s*["']([\w.-]+))?[^>]*>""")
# This finds a comment, a CDATA section, or an ampersand that begins no reference. An unclosed one runs to the end.
_LOOSE = re.compile(r"(?s)<!--.*?(?:-->|\Z)|<!\[CDATA\[.*?(?:\]\]>|\Z)|&(?!#?[\w.:-]++;)")


class Fault(InputError):
    """An error whose message begins with a line number."""

    def __init__(self, line: int, cause: str) -> None:
        super().__init__(f"line {line}: {cause}")


@dataclass(eq=False, slots=True)
class Element:
    tag: str
    attributes: dict[str, str]
    line: int
    pieces: list[str] = field(default_factory=list)  # The element's text, in the chunks that the parser gave.
    children: list[Element] = field(default_factory=list)

    def fail(self, cause: str) -> NoReturn:
        raise Fault(self.line, cause)

    def words(self) -> list[str]:
        self.only()
        return "".join(self.pieces).split()

    def only(self, *tags: str) -> Element:
        """Refuse any child whose tag is not in `tags`, so that a misspelt tag is not silently ignored."""
        for child in self.children:
            if child.tag not in tags:
                child.fail(f"<{self.tag}> cannot hold {quoted(child.tag)}{suggestion(child.tag, tags)}")
        return self

    def all(self, *tags: str) -> list[Element]:
        return [child for child in self.children if child.tag in tags]

    def optional(self, *tags: str) -> Element | None:
        first, *others = self.all(*tags) or [None]  # type: ignore[list-item]
        for other in filter(None, others):
            other.fail(f"<{self.tag}> has a second <{other.tag}>")
        return first

    def one(self, *tags: str) -> Element:
        return self.optional(*tags) or self.fail(f"<{self.tag}> lacks {' or '.join(f'<{tag}>' for tag in tags)}")

    def attribute(self, name: str, spaces: bool = False) -> str:
        """Return an attribute's one word. With `spaces` it may have several, which are joined by single spaces."""
        if not (words := self.attributes.get(name, "").split()) or (len(words) > 1 and not spaces):
            self.fail(f"<{self.tag}> needs one word for {name}{suggestion(name, self.attributes.keys() - {name})}")
        return " ".join(words)


def _well_formed(found: re.Match[str]) -> str:
    """Repair what XML forbids but SARSOP reads: dashes in a comment, and a bare ampersand. Line numbers are kept."""
    if (text := found[0]) == "&":
        return "&amp;"
    return "<!--" + "\n" * text.count("\n") + "-->" if text.startswith("<!--") and text[4:].endswith("-->") else text


def parse(data: bytes) -> Element:
    """Return the document's root element."""
    data = narrowed(data)
    declared = _DECLARATION.match(data)
    if declared:  # The declaration is removed, because we decode the text ourselves and give the parser UTF-8.
        data = b"\n" * declared[0].count(b"\n") + data[declared.end() :]
    text = decoded(data, (declared and declared[1] or b"cp1252").decode())
    if not text.strip():
        raise Fault(1, "the file is empty")
    parser, open_elements = expat.ParserCreate("utf-8"), [Element("", {}, 0)]

    def start(tag: str, attributes: dict[str, str]) -> None:
        element = Element(tag, attributes, parser.CurrentLineNumber)
        if len(open_elements) > MAX_DEPTH:
            element.fail(f"elements are nested more than {MAX_DEPTH} deep")
        open_elements[-1].children.append(element)
        open_elements.append(element)

    def refuse(name: str, *details: object) -> NoReturn:
        raise Fault(parser.CurrentLineNumber, f"the entity {quoted(name)} is not expanded; write its text in its place")

    parser.StartElementHandler, parser.EndElementHandler = start, lambda tag: open_elements.pop()
    parser.CharacterDataHandler, parser.buffer_text = lambda piece: open_elements[-1].pieces.append(piece), True
    parser.EntityDeclHandler = parser.SkippedEntityHandler = refuse
    try:
        parser.Parse(unicodedata.normalize("NFC", _LOOSE.sub(_well_formed, text)).encode(errors="replace"), True)
    except expat.ExpatError as error:
        innermost = open_elements[-1]
        within = f", within the <{innermost.tag[:40]}> of line {innermost.line}" if len(open_elements) > 1 else ""
        raise Fault(error.lineno, f"this is not well-formed XML: {expat.ErrorString(error.code)}{within}") from None
    return open_elements[0].children[0]
