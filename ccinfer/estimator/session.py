"""What an estimator remembers between calls: its network, the fitted work, and a cache."""

import math
import operator
import threading
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, cast

from sklearn.exceptions import NotFittedError

from ccinfer.engine.estimate import Tally
from ccinfer.engine.loop import AnyWork, refine
from ccinfer.engine.settings import Limits, Settings
from ccinfer.engine.work import Work
from ccinfer.errors import warn
from ccinfer.estimator.arguments import Likelihoods, Model, Observations
from ccinfer.methods.parameters import read_settings
from ccinfer.model.conversion import to_network
from ccinfer.model.dynamic import is_template, slice_count, slices_for, unroll
from ccinfer.model.network import Network
from ccinfer.model.question import Evidence, Question
from ccinfer.model.snapshot import Snapshot
from ccinfer.planner import Planner
from ccinfer.questions.explanation import Explanation, Search
from ccinfer.questions.marginals import Marginals
from ccinfer.support.arrays import Floats

# How many answers the cache keeps. Inexact work holds circuits, and so takes far more memory.
_MAX_CACHED = 16
_MAX_CACHED_INEXACT = 2


class _Unbuilt(NamedTuple):
    """The ingredients of the last query's `Marginals`, which are only built if they are read."""

    parameters: Mapping[str, Any]
    network: Network
    question: Question
    settings: Settings
    total: Tally


class Session:
    """The mutable state of one estimator. Callers hold `lock` while they use it.

    The work from `fit` stays until the next `fit`. The work from other questions goes into a
    least-recently-used cache. The names of the attributes are part of an estimator's pickle.
    """

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.fitted: Marginals | None = None
        self.last_queried: Work | None = None
        self.last_search: Search | None = None
        self._unbuilt: _Unbuilt | None = None
        self._cache: dict[Question, Work] = {}
        self._owed: set[Question] = set()
        """Cached searches that get another call's worth of work when they are next read."""
        self._parameters: list[object] = []
        """The network and the parameters for which the cache is valid."""
        self._converted: tuple[Snapshot, Network] | None = None
        self._settings: tuple[list[object], Settings] | None = None
        """The parameters that were last checked, and the result."""
        self._unrolled: Network | None = None
        self._planner: Planner | None = None

    @property
    def current(self) -> Work | None:
        """The work that `partial_fit` refines and the attributes describe."""
        with self.lock:
            if self._unbuilt:
                parameters, network, question, settings, total = self._unbuilt
                self._validate_cache(network, parameters)
                self._remember(Marginals.found(network, question, settings, total))
            return self.fitted or self.last_queried

    def convert(self, model: Model | None, *arguments: object) -> Network:
        """Convert `model`, unless it is unchanged.

        A dynamic one is unrolled to the last slice that is named in `arguments`, which are a
        call's lists of names, dicts, frames and factors.
        """
        if model is None:
            raise NotFittedError("There is no model. Give one to the constructor or to fit.")
        network = self._converted_network(model)
        if is_template(network):
            return self._unroll(network, slices_for(arguments))
        return network

    def network(self, model: Model | None, *arguments: object) -> Network:
        """Return the network to query: the one that was fitted, or else `model` as it is now."""
        if self.fitted is None:
            return self.convert(model, *arguments)
        network = self.fitted.problem.network
        if network.template:
            slices = slices_for(arguments)
            if slices > slice_count(network):
                return self._unroll(network.template, slices)
        return network

    def settings(self, parameters: Mapping[str, Any]) -> Settings:
        """Check the parameters, unless they are the very same objects as the last time."""
        values = list(parameters.values())
        last = self._settings
        if last is not None:
            last_values, settings = last
            if all(map(operator.is_, values, last_values)):
                return settings
        settings = read_settings(parameters)
        self._settings = values, settings
        return settings

    def planner(self, network: Network) -> Planner:
        if self._planner is None or self._planner.network is not network:
            self._planner = Planner(network)
        return self._planner

    def _converted_network(self, model: Model) -> Network:
        if self._converted is not None:
            snapshot, network = self._converted
            if snapshot.matches(model):
                return network
        snapshot = Snapshot(model)
        network = to_network(model)
        self._converted = snapshot, network
        return network

    def _unroll(self, template: Network, slices: int) -> Network:
        last = self._unrolled
        if last is None or last.template is not template or slice_count(last) != slices:
            last = self._unrolled = unroll(template, slices)
        return last

    def evidence(
        self,
        network: Network,
        evidence: Observations | None,
        virtual_evidence: Likelihoods | None,
        do: Observations | None,
        numbers: str,
    ) -> Evidence:
        """None stands for what was fitted, but new evidence replaces the virtual evidence too."""
        fitted = self.fitted.asked.question.evidence if self.fitted else Evidence()
        kept = fitted if evidence is None else Evidence(interventions=fitted.interventions)
        return kept.updated(network, evidence, virtual_evidence, do, numbers)

    def fit(self, work: Marginals, limits: Limits) -> None:
        """Replace the fitted work. Ctrl-C keeps the finished samples, and an error the old work."""
        try:
            self._refine(work, limits)
        finally:
            if work.has_answer or (work.is_worth_keeping and self.fitted is None):
                self.fitted = work

    def refine_current(self, limits: Limits) -> None:
        assert self.current is not None
        self._refine(self.current, limits)
        if self.fitted:  # searches are not part of the fitted work, so they catch up when read
            self._owed = {question for question in self._cache if question.maximize}

    def look_up(
        self, parameters: Mapping[str, Any], network: Network, question: Question, seconds: float
    ) -> Floats | None:
        """The fast path: read one marginal from what the planner has compiled, if it can be.

        Building a `Marginals` is put off until `current` is read.
        """
        if self.fitted or network.template:
            return None
        last = self.last_queried
        if last and last.asked.question.answers(question):
            return None
        settings = self.settings(parameters)
        total = self.planner(network).look_up(question, settings, seconds)
        if total is None or total.log_mass == -math.inf or not len(total.posteriors):
            return None
        self._unbuilt = _Unbuilt(parameters, network, question, settings, total)
        return total.posteriors.copy()

    def answer(
        self,
        parameters: Mapping[str, Any],
        network: Network,
        question: Question,
        start: Callable[[], AnyWork],
        limits: Limits,
    ) -> AnyWork:
        """Return stored work that answers `question`, or start some."""
        fitted = self.fitted
        if (
            fitted
            and fitted.problem.network is network
            and fitted.has_answer
            and fitted.asked.question.answers(question)
        ):
            return cast(AnyWork, fitted)
        self._validate_cache(network, parameters)
        answering = (cached for cached in reversed(self._cache) if cached.answers(question))
        key = next(answering, question)
        work = self._cache.get(key)
        if work and work.has_answer and key not in self._owed:
            self._remember(work)
        else:
            work = self.refine_and_cache(parameters, network, work or start(), limits)
        if self.fitted and self.fitted.is_exact and not (work.is_exact or question.maximize):
            warn(
                "This answer is an estimate: is_exact_ describes the fitted question, not this one."
            )
        return cast(AnyWork, work)

    def refine_and_cache(
        self, parameters: Mapping[str, Any], network: Network, work: AnyWork, limits: Limits
    ) -> AnyWork:
        """Refine work for a query, and cache it even if that is interrupted."""
        self._validate_cache(network, parameters)
        self._owed.discard(work.asked.question)
        try:
            return self._refine(work, limits)
        finally:
            if work.is_worth_keeping:
                self._remember(work)

    def _refine(self, work: AnyWork, limits: Limits) -> AnyWork:
        was_finished = work.is_finished
        refine(work, limits)
        if work.is_finished and not work.samples:
            work.settings.warn_if_bypassed()
        if not was_finished:
            self.planner(work.asked.network).keep(work)
        return work

    def restore(self, parameters: Mapping[str, Any], work: Work, *, is_fitted: bool) -> None:
        """Take on work that was saved, as if it had just been done."""
        network = self._unrolled = work.asked.network
        self._converted = Snapshot(parameters["model"]), network.template or network
        self._validate_cache(network, parameters)
        if is_fitted:
            self.fitted = cast(Marginals, work)
        else:
            self._remember(work)

    def _validate_cache(self, network: Network, parameters: Mapping[str, Any]) -> None:
        """Clear the cache if it was filled for another network, or for other parameters."""
        new = [network, *parameters.values()]
        if self._parameters and all(map(operator.is_, new, self._parameters)):
            return
        if list(map(_identity, new)) != list(map(_identity, self._parameters)):
            self._cache.clear()
            self._parameters = new

    def _remember(self, work: Work) -> None:
        """Make `work` the last queried, cache it, and evict the least recently used."""
        question = work.asked.question
        self._unbuilt = None
        if isinstance(work, Explanation):
            self.last_search = work
        self._cache.pop(question, None)  # the most recently used goes last
        self.last_queried = self._cache[question] = work
        if not work.is_finished:
            inexact = [key for key, cached in self._cache.items() if not cached.is_finished]
            for key in inexact[:-_MAX_CACHED_INEXACT]:
                del self._cache[key]
        if len(self._cache) > _MAX_CACHED:
            del self._cache[next(iter(self._cache))]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"lock": None, "_planner": None, "_settings": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, lock=threading.RLock())


def _identity(parameter: object) -> object:
    """Compare plain values by value, which survives pickling, and models without walking them."""
    is_plain = isinstance(parameter, int | float | str)
    return (type(parameter), parameter) if is_plain else id(parameter)
