"""The estimator's private members, which turn its parameters and its session into work."""

import copy
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Self, cast

from pgmpy.inference import Inference
from sklearn import get_config
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from ccinfer.engine.loop import AnyWork
from ccinfer.engine.settings import Limits, Settings
from ccinfer.engine.work import Work
from ccinfer.estimator.arguments import FilePath, Likelihoods, Model, Observations, Seed
from ccinfer.estimator.display import as_html
from ccinfer.estimator.session import Session
from ccinfer.methods.parameters import PARAMETERS, make_rng
from ccinfer.model.network import Network
from ccinfer.model.question import Evidence, Question
from ccinfer.questions.context import Context
from ccinfer.questions.explanation import Explanation, start_explanation
from ccinfer.questions.marginals import Marginals, start_marginals
from ccinfer.saving.checkpoints import Checkpoint


class InferenceBase(BaseEstimator, Inference):
    """The base of `CollapsedCompilationInference`, whose constructor sets these attributes."""

    model: Model | None
    n_samples: int | None
    time_limit: float | None
    tol: float | None
    n_jobs: int | None
    random_state: Seed
    verbose: int

    # Parameters and state

    @property
    def _parameters(self) -> dict[str, Any]:
        """The same as `get_params(deep=False)`, which costs more than a small query does."""
        return {name: getattr(self, name) for name in ("model", *PARAMETERS)}

    @property
    def _session(self) -> Session:
        """Made on first use, because scikit-learn wants `__init__` to store parameters only."""
        if "_memory" not in self.__dict__:
            self.__dict__.setdefault("_memory", Session())  # two threads may get here at once
        session: Session = self.__dict__["_memory"]
        return session

    @property
    def _settings(self) -> Settings:
        return self._session.settings(self._parameters)

    def _limits(self, show_progress: bool = False) -> Limits:
        """Return the limits of one call, whose clock starts here."""
        is_verbose = bool(self.verbose)
        shows_bar = is_verbose or bool(show_progress and sys.stderr and sys.stderr.isatty())
        return Limits(self.n_samples, self.time_limit, self.tol, self.n_jobs, shows_bar, is_verbose)

    @property
    def _work(self) -> Work:
        """The stored estimate: the fitted one, or else the one last queried."""
        work = self._session.current
        if work is None:
            raise NotFittedError("There is no estimate yet. Call fit or query first.")
        return work

    @property
    def _marginals(self) -> Marginals:
        """The stored estimate, which must be a posterior."""
        work = self._work
        if not isinstance(work, Marginals):
            raise NotFittedError(
                "The last question was a search, which has no posterior. Call fit."
            )
        return work

    # Posing a question

    def _network(self, *arguments: object) -> Network:
        """Return the network to query. A dynamic one reaches every slice that `arguments` name."""
        with self._session.lock:
            return self._session.network(self.model, *arguments)

    def _evidence(
        self,
        network: Network,
        evidence: Observations | None,
        virtual_evidence: Likelihoods | None,
        do: Observations | None,
    ) -> Evidence:
        """Check a call's evidence, in which None stands for what was fitted."""
        numbers = self._settings.numbers
        return self._session.evidence(network, evidence, virtual_evidence, do, numbers)

    def _context(self, network: Network, limits: Limits) -> Context:
        session = self._session
        with session.lock:
            new_rng = partial(make_rng, self.random_state)
            return Context(session.planner(network), self._settings, limits, new_rng)

    def _quiet_context(self, network: Network) -> Context:
        """Return the context for an internal question, which prints no account of itself."""
        return self._context(network, replace(self._limits(), verbose=False))

    # Answering it

    def _start_marginals(self, network: Network, question: Question) -> Marginals:
        return start_marginals(self._context(network, self._limits()), question)

    def _start_search(self, network: Network, question: Question) -> Explanation:
        return start_explanation(self._context(network, self._limits()), question)

    def _answer(
        self,
        network: Network,
        question: Question,
        limits: Limits,
        checkpoint: FilePath | None = None,
    ) -> Marginals:
        """Return a posterior that answers `question`."""
        return self._work_on(self._start_marginals, network, question, limits, checkpoint)

    def _work_on(
        self,
        start: Callable[[Network, Question], AnyWork],
        network: Network,
        question: Question,
        limits: Limits,
        checkpoint: FilePath | None,
    ) -> AnyWork:
        """Answer from the checkpoint or else the session. If there is no such work, `start` it."""
        session = self._session
        parameters = self._parameters
        if checkpoint is None:
            start_work = partial(start, network, question)
            return session.answer(parameters, network, question, start_work, limits)
        file = Checkpoint(checkpoint, parameters, is_fitted=False)
        work = cast(AnyWork | None, file.resume(network, question))
        if work is None:
            work = start(network, question)
        with file.saving(work, limits) as limits:
            return session.refine_and_cache(parameters, network, work, limits)

    # The protocols of copy, scikit-learn and Jupyter

    def __copy__(self) -> Self:
        """Share the parameters, but not the estimate, which later calls change in place."""
        session = self._session
        with session.lock:
            shared = {id(value): value for value in vars(self).values() if value is not session}
            return copy.deepcopy(self, memo=shared)

    def __sklearn_is_fitted__(self) -> bool:
        return self._session.current is not None

    def _repr_mimebundle_(self, **_: object) -> dict[str, str]:
        """In a notebook, a fitted estimator shows its answer and how it was found."""
        with self._session.lock:
            work = self._session.current
            if work is None or not work.has_answer or get_config()["display"] != "diagram":
                return dict(super()._repr_mimebundle_())
            return {"text/plain": repr(self), "text/html": as_html(repr(self), work)}

    @property
    def _repr_html_(self) -> Callable[[], str]:
        """As in scikit-learn, there is no such attribute when its display is set to text."""
        if get_config()["display"] != "diagram":
            raise AttributeError("_repr_html_ needs scikit-learn's display to be 'diagram'.")
        return lambda: self._repr_mimebundle_()["text/html"]
