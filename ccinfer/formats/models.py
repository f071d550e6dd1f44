"""Read a model from any supported file."""

import os
import re
from collections.abc import Callable, Sequence
from itertools import chain
from pathlib import Path
from typing import TypeAlias

from pgmpy.models import DiscreteBayesianNetwork, DiscreteMarkovNetwork, DynamicBayesianNetwork

from ccinfer.formats.bif import read_bif
from ccinfer.formats.dne import read_dne
from ccinfer.formats.dsc import read_dsc
from ccinfer.formats.markup import Element, parse_xml
from ccinfer.formats.net import read_net
from ccinfer.formats.openpsa import MISSION_TIME, ROOTS, OpenPsaModel, check_element, read_documents
from ccinfer.formats.problog import read_problog
from ccinfer.formats.source import Source
from ccinfer.formats.text import decode_declared, read_bytes
from ccinfer.formats.uai import read_uai
from ccinfer.formats.xdsl import read_xdsl
from ccinfer.formats.xmlbif import read_xmlbif
from ccinfer.support.garbage import collector_paused

Paths: TypeAlias = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
Model: TypeAlias = DiscreteBayesianNetwork | DiscreteMarkovNetwork | DynamicBayesianNetwork
Reader: TypeAlias = Callable[[Source], Model]

# White space, and comments in the style of any format.
_COMMENTS = re.compile(r"(?:\s++|(?://|[%#]|c(?=\s))[^\n]*+|/\*(?:[^*]++|\*(?!/))*+\*/)*+")
_OPENING_LENGTH = 1000  # characters after the comments, from which the format is told


def read_model(path: Paths, *, mission_time: float = MISSION_TIME) -> Model:
    """Read a pgmpy model from a file, which may be gzipped.

    Parameters
    ----------
    path : str, path-like or list of those
        A file in the UAI, BIF, XMLBIF, Hugin NET, GeNIe XDSL, Netica DNE, MSBN DSC or Open-PSA
        format, which is told from its content, or a ProbLog program with the suffix ``.pl``.
        An Open-PSA model may be a list of files.
    mission_time : float, default=8760
        In hours, for an Open-PSA model. Each random deviate there counts as its mean.

    Returns
    -------
    DiscreteBayesianNetwork, DiscreteMarkovNetwork or DynamicBayesianNetwork
        The variables and states of a UAI file are named by their integers.

    Raises
    ------
    ValueError
        If the format cannot be told, or the file is malformed or holds what is not supported.
        The message names the file and, where it can, the line.

    Examples
    --------
    >>> import tempfile
    >>> from pathlib import Path
    >>> from ccinfer import read_model
    >>> bif = '''
    ... network garden {}
    ... variable rain { type discrete [2] { no, yes }; }
    ... variable wet { type discrete [2] { no, yes }; }
    ... probability (rain) { table 0.8, 0.2; }
    ... probability (wet | rain) { (no) 0.9, 0.1; (yes) 0.1, 0.9; }
    ... '''
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = Path(folder, "garden.bif")
    ...     _ = path.write_text(bif)
    ...     model = read_model(path)
    >>> list(model.edges)
    [('rain', 'wet')]
    """
    paths = as_paths(path)
    if len(paths) > 1:
        with collector_paused():
            return OpenPsaModel(read_documents(paths)).model(mission_time)
    (path,) = paths
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix == ".pl":  # reading it runs it, so its content never decides
        return read_problog(path)
    if suffix not in _BY_SUFFIX and not path.exists():
        raise ValueError(f"There is no file {path}. The usual suffixes are {_SUFFIXES}.")
    text, encoding_error = decode_declared(read_bytes(path), path)
    reader = _by_content(text) or _BY_SUFFIX.get(suffix)
    if reader is None:
        raise ValueError(f"Cannot tell the format of {path}. ccinfer reads {_SUFFIXES}.")
    with collector_paused():
        source = Source(path, text)
        model = _read_xml(source, mission_time) if reader is _read_xml else reader(source)
    if encoding_error and reader is not read_uai:
        # The text was read as Latin-1, which is harmless unless it has garbled a name.
        names = chain(model.nodes, *(cpd.state_names[cpd.variable] for cpd in model.cpds))
        if not "".join(map(str, names)).isascii():
            raise encoding_error
    return model


def as_paths(given: Paths) -> list[Path]:
    if isinstance(given, str | os.PathLike):
        return [Path(given)]
    if not isinstance(given, list | tuple) or not given:
        raise TypeError(f"path must be a file's path, or a list of one or more, not {given!r}.")
    return list(map(Path, given))


def _by_content(text: str) -> Reader | None:
    """Choose a reader by the first words after any comments."""
    comments = _COMMENTS.match(text)
    start = comments.end() if comments else 0
    opening = text[start : start + _OPENING_LENGTH]
    for pattern, reader in _BY_OPENING:
        if re.match(pattern, opening, re.IGNORECASE):
            return reader
    return None


def _read_xml(source: Source, mission_time: float = MISSION_TIME) -> Model:
    root = parse_xml(source, _check_xml)
    if root.tag in ROOTS:
        return OpenPsaModel(read_documents([root])).model(mission_time)
    return _BY_ROOT[root.tag](source, root)


def _check_xml(open_elements: Sequence[Element]) -> None:
    root = open_elements[0]
    if root.tag in ROOTS:
        check_element(open_elements)
    elif root.tag not in _BY_ROOT:
        raise root.error(f"<{root.tag}> starts neither XMLBIF, XDSL nor Open-PSA.")


def _read_bif_or_dsc(source: Source) -> Model:
    """Both may start with `network`, but BIF calls a node `variable`."""
    has_nodes = re.search(r"(?im)^[ \t]*+node\s", source.text)
    is_dsc = has_nodes and not re.search(r"(?im)^[ \t]*+variable\s", source.text)
    return read_dsc(source) if is_dsc else read_bif(source)


_BY_ROOT = {
    "smile": read_xdsl,
    "bif": read_xmlbif,
    "network": read_xmlbif,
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
