"""The syntax that BIF, DSC, NET and DNE share: statements that end in `;` or open a `{` block.

Every pattern is possessive, so that no input makes matching slower than linear.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

from ccinfer.formats.source import Source, shown

MAX_DEPTH = 100

# Older writers escape nothing, so a path can end its string with a backslash.
STRING = r'"(?:[^"\\]++|\\(?!";[ \t]*+\n).|\\)*+"'
C_COMMENT = r"//[^\n]*+|/\*(?:[^*]++|\*(?!/))*+\*/"

_IN_INTERVAL = r";(?=[-+.\deinf]++[\[\])])"  # pyAgrum leaves states such as [1;2.5[ unquoted
_WORD = re.compile(rf'{STRING}|[^\s"]++', re.DOTALL)
_ITEM = re.compile(rf'((?:{STRING}|[^,"]++)*+)(?:,|\Z)', re.DOTALL)
# An interval may open and close with either kind of bracket, facing either way.
_BRACKETED_ITEM = re.compile(
    r"((?:[(\[\]][^,()\[\]]*+,[^,()\[\]]*+[)\[\]]|\([^()]*+\)|[^,])*+)(?:,|\Z)", re.DOTALL
)
_ESCAPE = re.compile(r'\\\n[ \t]*+|\\(["\\])')
_KEYWORD = re.compile(r"\w*")


class Statement(NamedTuple):
    """The text up to a `;` or a `{`. In the second case, `body` holds the block's statements."""

    text: str
    """With no comments, and no space around it."""
    place: int
    body: Sequence["Statement"] | None

    @property
    def keyword(self) -> str:
        return self._leading_word.lower()

    @property
    def rest(self) -> str:
        """What follows the keyword."""
        return self.text[len(self._leading_word) :].lstrip()

    @property
    def value(self) -> str:
        """What follows the keyword and its `=` or `:`."""
        return self.rest.lstrip("=:").lstrip()

    @property
    def _leading_word(self) -> str:
        match = _KEYWORD.match(self.text)
        return match[0] if match else ""


class Syntax:
    """A parser for one format, given the pattern of its comments."""

    def __init__(self, name: str, comment: str, free_text: str = "(?!)") -> None:
        """`free_text` matches a whole statement in which comments and braces mean nothing."""
        self.name = name
        ordinary = rf'(?:[^"{{}};/%]++|{STRING}|{comment}|/(?!\*)|%|{_IN_INTERVAL})*+'
        self._statement = re.compile(
            rf'(?:\s++|{comment})*+({free_text}|{ordinary})([{{}};"/]|\Z)', re.DOTALL
        )
        self._comment = re.compile(f"({STRING})|{comment}", re.DOTALL)

    def parse(self, source: Source) -> list[Statement]:
        statements: list[Statement] = []
        enclosing: list[list[Statement]] = []  # what was being filled when each open block began
        for match in self._statement.finditer(source.text):
            text, end = match.groups()  # `end` is a quote or a slash only if that is never closed
            if end in ('"', "/"):
                opened = "quotation" if end == '"' else "comment"
                raise source.error(match.end(), f"this {opened} never ends. Is it truncated?")
            if "/" in text or "%" in text:
                # Strings are kept, and each comment becomes a space.
                text = self._comment.sub(lambda part: part[1] or " ", text)
            if end == "{":
                body: list[Statement] = []
                statements.append(Statement(text.rstrip(), match.start(1), body))
                enclosing.append(statements)
                statements = body
                if len(enclosing) > MAX_DEPTH:
                    raise source.error(match.end(), f"blocks nest more than {MAX_DEPTH} deep.")
            elif text:
                statements.append(Statement(text.rstrip(), match.start(1), None))
            if end == "}":
                if not enclosing:
                    raise source.error(match.end(), "this } closes no block.")
                statements = enclosing.pop()
        if enclosing:
            last = enclosing[-1][-1]
            message = f"the block {shown(last.text)} never ends. The file looks truncated."
            raise source.error(last.place, message)
        return statements

    def unexpected(self, source: Source, statement: Statement) -> ValueError:
        text = shown(statement.text or "{")
        message = f"unexpected {text}. The file is truncated, or is not valid {self.name}."
        return source.error(statement.place, message)


def unquote(text: str) -> str:
    """Strip white space and enclosing quotes, and undo the escapes within those."""
    text = text.strip()
    if len(text) > 1 and text[0] == text[-1] == '"':
        return _ESCAPE.sub(lambda match: match[1] or "", text[1:-1]).strip()
    return text


def words(text: str) -> list[str]:
    """Split at white space outside quotes."""
    return list(map(unquote, _WORD.findall(text))) if '"' in text else text.split()


def items(text: str) -> list[str]:
    """Split at commas outside quotes. An empty item keeps its place, unless it is the last."""
    parts = _ITEM.findall(text) if '"' in text else text.split(",")
    while parts and not parts[-1].strip():
        parts.pop()
    return list(map(unquote, parts))


def items_around_brackets(text: str) -> list[str]:
    """Split at commas outside brackets: pgmpy does not quote states such as (0, 10]."""
    return [item.strip() for item in _BRACKETED_ITEM.findall(text) if item.strip()]


def names(text: str) -> list[str]:
    """Split at commas if there are any, so that names may hold spaces, and else at spaces."""
    by_commas = items(text)
    return by_commas if len(by_commas) > 1 else words(text.rstrip(","))


def inside(text: str) -> str:
    """Drop one pair of parentheses."""
    return text[1:-1] if text.startswith("(") and text.endswith(")") else text


def flattened(text: str) -> list[str]:
    """List the entries of nested lists."""
    return words(text.replace("(", " ").replace(")", " ").replace(",", " "))
