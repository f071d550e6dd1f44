"""Read a model from any supported file."""

import os
import re
from collections.abc import Callable
from itertools import chain
from pathlib import Path
from typing import Any

from ccinfer.formats.bif import read_bif
from ccinfer.formats.dne import read_dne
from ccinfer.formats.dsc import read_dsc
from ccinfer.formats.markup import parse_xml
from ccinfer.formats.net import read_net
from ccinfer.formats.openpsa import read_openpsa
from ccinfer.formats.problog import read_problog
from ccinfer.formats.source import Source
from ccinfer.formats.text import decode, read_bytes
from ccinfer.formats.uai import read_uai
from ccinfer.formats.xdsl import read_xdsl
from ccinfer.formats.xmlbif import read_xmlbif
from ccinfer.support.garbage import collector_paused

Reader = Callable[[Source], Any]

_DECLARED_ENCODING = re.compile(rb"""\s*+<\?xml[^>]{0,200}?encoding\s*=\s*["']([\w.-]+)""", re.I)
_COMMENTS = re.compile(r"(?:\s++|(?://|[%#]|c(?=\s))[^\n]*+|/\*(?:[^*]++|\*(?!/))*+\*/)*+")


def read_model(path: str | os.PathLike[str]) -> Any:
    """Read a pgmpy model from a file, which may be gzipped.

    Parameters
    ----------
    path : str or path
        A file in the UAI, BIF, XMLBIF, Hugin NET, GeNIe XDSL, Netica DNE, MSBN DSC or Open-PSA
        format, which is told from its content, or a ProbLog program with the suffix ``.pl``.

    Returns
    -------
    DiscreteBayesianNetwork, DiscreteMarkovNetwork or DynamicBayesianNetwork
        The variables and states of a UAI file are named by their integers.
    """
    path = Path(path)
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix == ".pl":  # reading it runs it, so its content never decides
        return read_problog(path)
    if suffix not in _BY_SUFFIX and not path.exists():
        raise ValueError(f"There is no file {path}. The usual suffixes are {_SUFFIXES}.")
    text, doubt = _decode(read_bytes(path), path)
    if (reader := _by_content(text) or _BY_SUFFIX.get(suffix)) is None:
        raise ValueError(f"Cannot tell the format of {path}. ccinfer reads {_SUFFIXES}.")
    with collector_paused():
        model = reader(Source(path, text))
    if doubt and reader is not read_uai:
        names = chain(model.nodes, *(cpd.state_names[cpd.variable] for cpd in model.cpds))
        if not "".join(map(str, names)).isascii():
            raise doubt
    return model


def _decode(data: bytes, path: Path) -> tuple[str, ValueError | None]:
    """Return the text, and an error to raise if an unknown code page turns out to be in a name."""
    try:
        return decode(data, path), None
    except ValueError as error:
        doubt = error
    if declared := _DECLARED_ENCODING.match(data):
        try:
            return decode(data, path, declared[1].decode()), None
        except ValueError as error:
            doubt = error
    return decode(data.removeprefix(b"\xef\xbb\xbf"), path, "latin-1"), doubt


def _by_content(text: str) -> Reader | None:
    start = found.end() if (found := _COMMENTS.match(text)) else 0
    opening = text[start : start + 1000]
    return next((read for first, read in _BY_OPENING if re.match(first, opening, re.I)), None)


def _read_xml(source: Source) -> Any:
    root = parse_xml(source)
    if root.tag not in _BY_ROOT:
        raise source.error(root.place, f"<{root.tag}> starts neither XMLBIF, XDSL nor Open-PSA.")
    return _BY_ROOT[root.tag](source, root)


def _read_bif_or_dsc(source: Source) -> Any:
    """Both may start with `network`, but BIF calls a node `variable`."""
    has_nodes = re.search(r"(?im)^[ \t]*+node\s", source.text)
    is_dsc = has_nodes and not re.search(r"(?im)^[ \t]*+variable\s", source.text)
    return (read_dsc if is_dsc else read_bif)(source)


_BY_ROOT = {
    "smile": read_xdsl,
    "bif": read_xmlbif,
    "network": read_xmlbif,
    "opsa-mef": read_openpsa,
}
_BY_OPENING: list[tuple[str, Reader]] = [
    (r"<", _read_xml),
    (r"(markov|bayes)\s", read_uai),
    (r"(bnet|define)\s", read_dne),
    (r"belief\s+network\b", read_dsc),
    (r"(network|variable)\b", _read_bif_or_dsc),
    (r"net\s*[{%]|class\s", read_net),
]
_BY_SUFFIX: dict[str, Reader] = {
    ".uai": read_uai,
    ".bif": read_bif,
    **dict.fromkeys((".xmlbif", ".bifxml", ".xml", ".xdsl"), _read_xml),
    **dict.fromkeys((".net", ".hugin", ".oobn"), read_net),
    **dict.fromkeys((".dne", ".dnet"), read_dne),
    ".dsc": read_dsc,
}
_SUFFIXES = ", ".join([*_BY_SUFFIX, ".pl"])
