"""Parse XML into a small tree whose elements know their places in the file.

Namespaces and the case of tags are ignored. Size, depth and entities are limited, so that a small
file cannot fill the memory.
"""

import itertools
import re
from array import array
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from xml.parsers import expat

from ccinfer.formats.braces import MAX_DEPTH
from ccinfer.formats.source import Source, shown

MAX_ENTITY_LENGTH = 100
MAX_ELEMENTS = 2_000_000

_DECLARATION = re.compile(r"\s*+<\?xml\s[^>]*+>", re.IGNORECASE)
_ONE_DASH_COMMENT = re.compile(r"<!-(?!-)[^<>\n]*->")  # as pyAgrum 2.1 and 2.2 write them


@dataclass(slots=True)
class Element:
    tag: str
    attributes: dict[str, str]
    place: int
    source: Source
    children: list["Element"] = field(default_factory=list)
    pieces: list[str] = field(default_factory=list)
    """Of its text, as the parser delivers them."""

    @property
    def text(self) -> str:
        return "".join(self.pieces).strip()

    def all(self, *tags: str) -> list["Element"]:
        """Return the children that have any of these tags."""
        return [child for child in self.children if child.tag in tags]

    def one(self, tag: str) -> "Element":
        """Return the only child with this tag, or raise."""
        matches = self.all(tag)
        if len(matches) != 1:
            message = f"<{self.tag}> must hold one <{tag}>, but it holds {len(matches)}."
            raise self.error(message)
        return matches[0]

    def error(self, message: str) -> ValueError:
        return self.source.error(self.place, message)

    def words(self, tag: str) -> list[str]:
        """Return the words in all the children with this tag."""
        return [word for child in self.all(tag) for word in child.text.split()]


def parse_xml(source: Source, check: Callable[[Sequence[Element]], None] | None = None) -> Element:
    """Return the root element.

    As each element opens, `check` is given the path from the root to it, and may raise.
    """
    line_starts = array("q", [0])
    line_starts.extend(newline.end() for newline in re.finditer("\n", source.text))
    count = itertools.count()
    parser = expat.ParserCreate()
    open_elements = [Element("", {}, 0, source)]

    def place(line: int) -> int:
        return line_starts[min(line, len(line_starts)) - 1]

    def start(tag: str, attributes: dict[str, str]) -> None:
        named = {_plain(name): value.strip() for name, value in attributes.items()}
        element = Element(_plain(tag), named, place(parser.CurrentLineNumber), source)
        if next(count) > MAX_ELEMENTS:
            raise element.error(f"there are more than the limit of {MAX_ELEMENTS:,} elements.")
        if len(open_elements) > MAX_DEPTH:
            raise source.error(element.place, f"elements nest more than {MAX_DEPTH} deep.")
        open_elements[-1].children.append(element)
        open_elements.append(element)
        if check:
            check(open_elements[1:])

    def add_text(text: str) -> None:
        open_elements[-1].pieces.append(text)

    def check_entity(name: str, _: int, value: str | None = None, *__: object) -> None:
        if value is None or len(value) > MAX_ENTITY_LENGTH or "&" in value:
            raise source.error(
                place(parser.CurrentLineNumber),
                f"the XML entity {shown(name)} is refused. An entity must be defined in the file, "
                f"as at most {MAX_ENTITY_LENGTH} characters with no entity among them.",
            )

    parser.buffer_text = True
    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: open_elements.pop()
    parser.CharacterDataHandler = add_text
    parser.EntityDeclHandler = parser.SkippedEntityHandler = check_entity
    # The text is decoded already, and old files spell the declaration in a way that XML forbids.
    declaration = _DECLARATION.match(source.text)
    declared = declaration[0] if declaration else ""
    body = _ONE_DASH_COMMENT.sub("", source.text[len(declared) :])
    try:
        parser.Parse("\n" * declared.count("\n") + body, True)
    except expat.ExpatError as error:
        message = f"the XML is truncated or malformed: {expat.ErrorString(error.code)}."
        raise source.error(place(error.lineno), message) from None
    return open_elements[0].children[0]


def _plain(name: str) -> str:
    """Drop the namespace and the case."""
    return name.rpartition(":")[2].lower()
