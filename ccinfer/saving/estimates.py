"""Save and load an estimator's parameters, its model and its current work."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ccinfer.backends.base import CircuitBackend
from ccinfer.backends.table import TableBackend
from ccinfer.engine.work import Work
from ccinfer.errors import require
from ccinfer.methods.collapsed.online.custom import read_marginals
from ccinfer.methods.parameters import BACKENDS, CHOICES, PARAMETERS, read_settings
from ccinfer.model.conversion import to_network
from ccinfer.model.dynamic import slice_count, unroll
from ccinfer.model.network import Network
from ccinfer.questions.explanation import JointMode, PastSearch, Search
from ccinfer.questions.marginals import Marginals
from ccinfer.saving import version_1, version_2
from ccinfer.saving.archive import NewerFormatError, read_archive, write_archive
from ccinfer.saving.models import dump_record, load_record
from ccinfer.saving.work import dump_work, load_work

_BACKENDS: dict[str, Callable[[], CircuitBackend]] = {**BACKENDS, "maximizing": TableBackend}
"""Up to version 3, a search had a backend of its own."""
_DEFAULTS_BEFORE_VERSION_4: dict[str, Any] = {"numbers": "auto"}
_BIT_GENERATORS = ("MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64")
_MT19937_WORDS = 624  # in its state
_PHILOX_WORDS = 4  # in its buffer


class Saved(NamedTuple):
    """What a file holds."""

    parameters: dict[str, Any]
    """The estimator's, with the model among them."""
    work: Work | None
    is_fitted: bool
    search: Search | None = None
    """The last one, which need not be `work`."""


def save(path: Path, network: Network, saved: Saved) -> None:
    content = {
        "model": dump_record((network.template or network).record),
        "slices": slice_count(network) if network.template else None,
        "parameters": {
            name: _dump_parameter(name, saved.parameters[name], network) for name in PARAMETERS
        },
        "work": _dump_work(saved.work, network) if saved.work else None,
        "is_fitted": saved.is_fitted,
        "search": _dump_search(saved.search, saved.work),
    }
    write_archive(path, content)


def load(path: Path, like: Network | None = None) -> Saved:
    """Read a saved estimate. Its work refers to `like` itself, if the file's network is equal."""
    with path.open("rb") as file:
        try:
            version, content = read_archive(file)
            return _load_content(version, content, like)
        except NewerFormatError as error:
            raise ValueError(f"{path} {error}") from None
        except Exception as error:  # damage can surface as any kind of exception
            raise ValueError(
                f"{path} is damaged, or is not a saved ccinfer estimate: {error!r}"
            ) from error


def _load_content(version: int, content: Mapping[str, Any], like: Network | None) -> Saved:
    record = load_record(content["model"])
    model = record.build()
    network = to_network(model)
    # A pgmpy model does not say which of its CPDs were borrowed from the other slice.
    network = replace(network, record=replace(network.record, borrowers=record.borrowers))
    if content.get("slices"):
        network = unroll(network, content["slices"])
    if like and like.equals(network):
        network = like

    if version == 1:
        content = version_1.upgrade(content, network)
    if version <= 2:
        content = version_2.upgrade(content)
    stored = _DEFAULTS_BEFORE_VERSION_4 | content["parameters"]
    parameters = {name: stored[name] for name in PARAMETERS}
    if isinstance(parameters["random_state"], dict):
        parameters["random_state"] = _load_rng(parameters["random_state"])

    memory = read_settings(parameters).memory
    work = _load_work(content["work"], network, memory) if content["work"] else None
    has_marginals = work is not None and not work.asked.question.maximize
    is_fitted = content["is_fitted"] and has_marginals
    search = _load_search(content.get("search"), work)
    return Saved({"model": model, **parameters}, work, is_fitted, search)


def _dump_search(search: Search | None, work: Work | None) -> dict[str, Any] | None:
    """Return what `work` does not already hold of the last search."""
    if search is None or search is work:
        return None
    if isinstance(search, JointMode) and search.work is work:
        return {"variables": list(search.variables)}
    return {"log_probability": search.log_mass, "log_bounds": list(search.log_bounds)}


def _load_search(data: Mapping[str, Any] | None, work: Work | None) -> Search | None:
    if data is None:
        return None
    if "variables" not in data:
        lower, upper = map(float, data["log_bounds"])
        return PastSearch(float(data["log_probability"]), (lower, upper))
    if not isinstance(work, Marginals) or not set(data["variables"]) <= set(work.problem.variables):
        raise ValueError("its search is not consistent")
    return JointMode(work, data["variables"])


def _dump_parameter(name: str, value: Any, network: Network) -> Any:
    """Turn a parameter into plain data: a backend into its name, a generator into its state."""
    if isinstance(value, CircuitBackend):
        value = next((key for key, kind in _BACKENDS.items() if type(value) is kind), value)
    if isinstance(value, CircuitBackend) or callable(value):
        raise ValueError(
            f"A {name} of your own cannot be saved, because loading runs no code. Use pickle."
        )
    if isinstance(value, Mapping):
        return {
            network.names[v]: values.tolist()
            for v, values in read_marginals(network, value).items()
        }
    is_rng = isinstance(value, np.random.Generator | np.random.RandomState)
    return _dump_rng(value) if is_rng else value


def _dump_rng(rng: np.random.Generator | np.random.RandomState) -> dict[str, Any]:
    def plain(state: Any) -> Any:
        if isinstance(state, dict):
            return {key: plain(value) for key, value in state.items()}
        return state.tolist() if isinstance(state, np.ndarray) else state

    if isinstance(rng, np.random.RandomState):
        return {"is_legacy": True, "state": plain(rng.get_state(legacy=False))}
    return {"is_legacy": False, "state": plain(rng.bit_generator.state)}


def _load_rng(data: Mapping[str, Any]) -> Any:
    """Return a Generator, or a RandomState if that is what was saved."""
    state = data["state"]
    require(state["bit_generator"] in _BIT_GENERATORS, "random state")
    # numpy uses these two as indices without checking them.
    require(0 <= state["state"].get("pos", 0) <= _MT19937_WORDS, "random state")
    require(0 <= state.get("buffer_pos", 0) <= _PHILOX_WORDS, "random state")
    bits = getattr(np.random, state["bit_generator"])()
    bits.state = state
    return np.random.RandomState(bits) if data["is_legacy"] else np.random.Generator(bits)


def _dump_work(work: Work, network: Network) -> dict[str, Any]:
    settings = {
        name: _dump_parameter(name, value, network) for name, value in vars(work.settings).items()
    }
    return {"settings": settings, "rng": _dump_rng(work.rng), **dump_work(work)}


def _load_work(data: Mapping[str, Any], network: Network, memory: float) -> Work:
    """Restore work under the settings that it began with, in at most `memory` bytes."""
    stored = _DEFAULTS_BEFORE_VERSION_4 | data["settings"]
    as_parameters = {
        "backend": _BACKENDS[stored["backend"]](),
        "size_limit": stored["size_limit"] or "auto",
        "memory_limit": min(memory, stored["memory"]),
        "method": "collapsed",  # which allows any policy
        "random_state": None,
        "verbose": 0,
    }
    require(stored["method"] in CHOICES["method"], "method")
    settings = replace(read_settings(stored | as_parameters), method=stored["method"])
    return load_work(data, network, settings, _load_rng(data["rng"]))
