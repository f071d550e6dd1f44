"""The files of one model, with what they include. Nothing is fetched, and nothing is run."""

import re
from collections.abc import Sequence
from pathlib import Path

from ccinfer.formats.markup import Element, parse_xml
from ccinfer.formats.openpsa.laws import DEVIATES, OPERATIONS
from ccinfer.formats.source import Source, shown
from ccinfer.formats.text import decode_declared, read_bytes

ROOTS = ("opsa-mef", "open-psa")
NOTES = ("label", "attributes")
WITHOUT_EFFECT = ("define-initiating-event-group", "define-consequence", "define-consequence-group")

_MOST_FILES = 1000
_DEEPEST_INCLUDE = 8
_CHILDREN_OF_THE_ROOT = re.compile(r"xpointer\(/(opsa-mef|open-psa|\*)/\*\)")
_KNOWN = {
    *ROOTS,
    *NOTES,
    *WITHOUT_EFFECT,
    *OPERATIONS,
    *DEVIATES,
    *"""
    include model-data define-fault-tree define-component define-gate define-basic-event
    define-house-event define-parameter event gate basic-event house-event constant null xor nand
    nor iff imply atleast cardinality float int bool parameter system-mission-time mission-time
    switch case histogram bin define-ccf-group members distribution factors factor
    define-initiating-event define-event-tree define-functional-event define-sequence define-branch
    initial-state fork path sequence branch block collect-formula collect-expression
    """.split(),  # noqa: SIM905
}


def check_element(open_elements: Sequence[Element]) -> None:
    """Refuse what could change a number and is not read, before the rest is even parsed."""
    *outer, element = open_elements
    is_free_text = any(holder.tag in NOTES + WITHOUT_EFFECT for holder in outer)
    if element.tag not in _KNOWN and not is_free_text:
        raise unsupported(element)


def unsupported(element: Element) -> ValueError:
    return element.error(f"<{element.tag[:40]}> is not supported here, and it may change a number.")


def parts_of(element: Element) -> list[Element]:
    """Return an element's children, apart from labels and attributes."""
    return [child for child in element.children if child.tag not in NOTES]


def name_of(element: Element, attribute: str = "name") -> str:
    name = element.attributes.get(attribute, "")
    if not name:
        raise element.error(f"<{element.tag}> has no {attribute}.")
    return name


def content_of(element: Element, what: str) -> Element:
    """Return an element's only part, which an error calls `what`."""
    parts = parts_of(element)
    if len(parts) != 1:
        name = element.attributes.get("name")
        subject = f"<{element.tag}>" if name is None else shown(name)
        raise element.error(f"{subject} must have one {what}, but has {len(parts)}.")
    return parts[0]


def read_documents(given: Sequence[Path | Element]) -> list[Element]:
    """Return the root of each file, parsed already or not, with its includes in place."""
    seen: set[Path] = set()
    roots = []
    for item in given:
        path = item if isinstance(item, Path) else item.source.path
        if path.resolve() not in seen:
            seen.add(path.resolve())
            root = _parsed(item) if isinstance(item, Path) else item
            if root.tag not in ROOTS:
                raise root.error(f"<{root.tag}> does not start an Open-PSA file.")
            _include(root, path.absolute().parent.resolve(), seen, 0)
            roots.append(root)
    return roots


def _parsed(path: Path) -> Element:
    text, encoding_error = decode_declared(read_bytes(path), path)
    root = parse_xml(Source(path, text), check_element)
    if encoding_error:  # the text was read as Latin-1, which may have garbled a name
        names = re.findall(r"""name\s*=\s*("[^"]*|'[^']*)""", text)
        if not all(name.isascii() for name in names):
            raise encoding_error
    return root


def _include(root: Element, folder: Path, seen: set[Path], depth: int) -> None:
    """Replace each <include> below `root` by what it names."""
    waiting = [root]
    while waiting:
        holder = waiting.pop()
        children = []
        for child in holder.children:
            if child.tag == "include":
                children += _included(child, folder, seen, depth, may_repeat=holder.tag in ROOTS)
            else:
                children.append(child)
                if child.children and child.tag not in NOTES:
                    waiting.append(child)
        holder.children = children


def _included(
    include: Element, folder: Path, seen: set[Path], depth: int, *, may_repeat: bool
) -> list[Element]:
    """Return the elements of an included file, which must be within `folder`.

    The format's own element names it by `file`. SCRAM takes XInclude's, which has `href`.
    """
    attributes = include.attributes
    name = attributes.get("file") or name_of(include, "href")
    path = (include.source.path.parent / name.replace("\0", "")).resolve()
    if "://" in name or not path.is_relative_to(folder):
        raise include.error(f"<include> names {shown(name)}, which is outside the model's folder.")
    pointer = attributes.get("xpointer")
    selects_a_part = pointer and not _CHILDREN_OF_THE_ROOT.fullmatch(pointer)
    if selects_a_part or attributes.get("parse") == "text":
        raise include.error("<include> can only take a whole file, or all that is in its root.")
    if path in seen and may_repeat:
        return []
    if path in seen:
        raise include.error(f"<include> names {shown(name)}, which is part of the model already.")
    if len(seen) >= _MOST_FILES or depth >= _DEEPEST_INCLUDE:
        raise include.error(
            f"includes are limited to {_MOST_FILES:,} files, nested {_DEEPEST_INCLUDE} deep."
        )
    if not path.is_file():
        raise include.error(f"<include> names {shown(name)}, and there is no such file.")
    seen.add(path)
    root = _parsed(path)
    _include(root, folder, seen, depth + 1)
    return root.children if root.tag in ROOTS or pointer else [root]
