"""Read a model from any supported file."""

import os
import re
from collections.abc import Callable
from itertools import chain
from pathlib import Path
from typing import Any

from ccinfer.formats.problog import read_problog
from ccinfer.formats.text import decode, read_bytes
from ccinfer.formats.uai import read_uai
from ccinfer.model.conversion import to_network

_DECLARED_CODE_PAGE = re.compile(rb"""\s*<\?xml[^>]*encoding=["']((?:iso-|windows-)[\w-]+)""", re.I)


def read_model(path: str | os.PathLike[str]) -> Any:
    """Read a pgmpy model from a file, which may be gzipped.

    Parameters
    ----------
    path : str or path
        Its suffix gives the format: ``.uai``, ``.bif``, ``.xmlbif`` or ``.xml``, ``.net``,
        ``.xdsl`` or ``.pl`` (ProbLog), with or without ``.gz`` after it.

    Returns
    -------
    DiscreteBayesianNetwork or DiscreteMarkovNetwork
        The variables and states of a UAI file are named by their integers.
    """
    path = Path(path)
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix not in _READERS:
        raise ValueError(
            f"Cannot tell the format of {path} from its suffix. "
            f"Use one of {', '.join(_READERS)}, with or without .gz."
        )
    return _READERS[suffix](path)


def _through_pgmpy(name: str, parse: Callable[[Any, str], Any]) -> Callable[[Path], Any]:
    def read(path: Path) -> Any:
        from pgmpy import readwrite  # noqa: PLC0415 (slow to import, and UAI files never need it)

        data = read_bytes(path)
        declared = _DECLARED_CODE_PAGE.match(data)
        try:
            text, doubt = decode(data, path, declared[1].decode() if declared else None), None
        except ValueError as error:  # an unknown code page matters only if it is in a name
            text, doubt = decode(data, path, "latin-1"), error
        text = re.sub(r"^\s*<\?xml[^>]*\?>", "", text)
        text = "\n".join(line.rstrip() for line in text.split("\n"))  # a BIF block must end "}\n"
        try:
            if name in ("BIF", "NET") and text.count("{") != text.count("}"):
                raise ValueError("its braces do not match")
            model = parse(readwrite, text + "\n")
            network = to_network(model)  # pgmpy's readers skip what they cannot parse
        except Exception as error:  # they fail with every kind of exception
            if doubt:
                raise doubt from None
            cause = " ".join(str(error).split())[:200]
            raise ValueError(
                f"{path} is truncated or is not valid {name} ({type(error).__name__}: {cause})"
            ) from error
        if doubt and not "".join(map(str, [*network.names, *chain(*network.states)])).isascii():
            raise doubt
        return model

    return read


_XMLBIF = _through_pgmpy("XMLBIF", lambda pg, text: pg.XMLBIFReader(string=text).get_model())
_READERS: dict[str, Callable[[Path], Any]] = {
    ".uai": read_uai,
    ".bif": _through_pgmpy("BIF", lambda pg, text: pg.BIFReader(string=text).get_model()),
    ".xmlbif": _XMLBIF,
    ".xml": _XMLBIF,
    ".net": _through_pgmpy("NET", lambda pg, text: pg.NETReader(string=text).get_model()),
    ".xdsl": _through_pgmpy("XDSL", lambda pg, text: pg.XDSLReader(string=text).get_model()),
    ".pl": read_problog,
}
