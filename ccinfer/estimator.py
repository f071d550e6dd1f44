"""The estimator that users call."""

import math
import sys
import time
import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, Self

import numpy as np
from pgmpy.factors.discrete import DiscreteFactor
from pgmpy.inference import Inference
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning, NotFittedError

from ccinfer.arrays import Floats
from ccinfer.engine.diagnosis import complaint
from ccinfer.engine.progress import progress_bar
from ccinfer.engine.run import Run
from ccinfer.engine.settings import Limits, Settings, make_rng
from ccinfer.errors import TooLargeError
from ccinfer.model.conversion import align, to_pgmpy
from ccinfer.model.network import Network
from ccinfer.model.question import Evidence, Problem, Question, read_variables
from ccinfer.store import Store

Observations = Mapping[Hashable, Any]

_SMALL_JOINT = 256  # cells; `fit` tracks the joint of its variables up to this size
_BYTES_PER_JOINT_CELL = 100  # a joint is copied several times on its way out


class CollapsedCompilationInference(BaseEstimator, Inference):
    """Posteriors of a discrete pgmpy model: exact when they fit the budget, else an estimate.

    Parameters
    ----------
    model : pgmpy model, optional
        A DiscreteBayesianNetwork, NaiveBayes, DiscreteMarkovNetwork, FactorGraph or JunctionTree.
        It is never changed, and may be given to `fit` instead.
    backend : {"sdd", "table", "enumeration"} or CircuitBackend, default="sdd"
        How circuits are represented.
    size_limit : "auto", int or None, default="auto"
        The largest circuit, in edges. "auto" follows the budgets, and None means no limit.
    policy : {"auto", "cutset", "frontier_distance", "min_entropy", "rb_variance"} or callable
        Which variable to sample when a circuit is too large. "auto" is "cutset".
    order : {"auto", "elimination", "bfs", "reverse_bfs"}, default="auto"
        The order of compilation. "auto" suits the policy.
    proposal : {"auto", "lookahead", "circuit", "uniform"} or dict, default="auto"
        How to sample that variable. A dict maps variables to fixed marginals.
    presolve : bool, default=True
        Answer exactly with dense tables when that is forecast to fit the budgets.
    n_samples : int, optional
    time_limit : float, optional
        In seconds.
    tol : float, optional
        The largest half-width wanted for a 95% interval. The first of these three limits to be
        reached ends a call. With none, a call does about ten seconds' worth of work.
    memory_limit : "auto", int or str, default="auto"
        Bytes, or text such as "2G". "auto" is half of the machine's or the container's memory.
    n_jobs : int, optional
        How many cores evaluate samples, as in joblib.
    random_state : int, Generator or RandomState, optional
    verbose : int, default=0
        Above zero, long calls show a progress bar.

    Examples
    --------
    >>> from pgmpy.factors.discrete import TabularCPD
    >>> from pgmpy.models import DiscreteBayesianNetwork
    >>> model = DiscreteBayesianNetwork([("rain", "wet")])
    >>> model.add_cpds(
    ...     TabularCPD("rain", 2, [[0.8], [0.2]]),
    ...     TabularCPD("wet", 2, [[0.9, 0.1], [0.1, 0.9]], ["rain"], [2]),
    ... )
    >>> infer = CollapsedCompilationInference(model)
    >>> infer.query(["rain"], evidence={"wet": 1}).values.round(3)
    array([0.308, 0.692])
    >>> infer.is_exact_
    True
    """

    def __init__(
        self,
        model: Any = None,
        backend: Any = "sdd",
        size_limit: float | str | None = "auto",
        policy: Any = "auto",
        order: str = "auto",
        proposal: Any = "auto",
        presolve: bool = True,
        n_samples: int | None = None,
        time_limit: float | None = None,
        tol: float | None = None,
        memory_limit: float | str = "auto",
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.model = model
        self.backend = backend
        self.size_limit = size_limit
        self.policy = policy
        self.order = order
        self.proposal = proposal
        self.presolve = presolve
        self.n_samples = n_samples
        self.time_limit = time_limit
        self.tol = tol
        self.memory_limit = memory_limit
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(
        self,
        model: Any = None,
        y: None = None,
        *,
        variables: Iterable[Hashable] | None = None,
        evidence: Observations | None = None,
        virtual_evidence: Sequence[DiscreteFactor] | None = None,
    ) -> Self:
        """Start a stored estimate of every marginal, or of those of `variables`.

        Parameters
        ----------
        model : pgmpy model, optional
            Used in place of the constructor's.
        y : ignored
        variables : list, optional
            Focus the work on these variables, and track their joint if it is small. An empty
            list asks for `log_partition_` alone.
        evidence : dict, optional
            The observed state of some variables.
        virtual_evidence : list of TabularCPD or DiscreteFactor, optional
            A likelihood for the states of one variable each.
        """
        return self._fit(self._limits(), model, variables, evidence, virtual_evidence)

    def partial_fit(
        self,
        model: Any = None,
        y: None = None,
        *,
        n_samples: int | None = None,
        time_limit: float | None = None,
        tol: float | None = None,
        variables: Iterable[Hashable] | None = None,
        evidence: Observations | None = None,
        virtual_evidence: Sequence[DiscreteFactor] | None = None,
    ) -> Self:
        """Add to the stored estimate: the fitted one, or else the one last queried.

        Limits given here replace all three of the constructor's, for this call. With nothing
        stored this acts as `fit`. Otherwise the other arguments must agree with what is stored.
        """
        started, limits = time.monotonic(), Limits(n_samples, time_limit, tol, self.n_jobs)
        limits = self._limits() if limits == Limits(n_jobs=self.n_jobs) else limits
        with self._store.lock:
            run = self._store.current
            if run is None:
                return self._fit(limits, model, variables, evidence, virtual_evidence)
            network, stored = run.problem.network, run.problem.question
            asked = Question(
                stored.evidence.updated(network, evidence, virtual_evidence),
                stored.variables if variables is None else read_variables(network, variables),
            )
            if not stored.answers(asked) or not (
                model is None or network.equals(self._store.network(model))
            ):
                raise ValueError(
                    "partial_fit adds to the stored estimate, which is for another model, other "
                    "evidence or other variables. Call fit to start a new one."
                )
            self._refine(run, limits, started)
        return self

    def query(
        self,
        variables: Iterable[Hashable],
        evidence: Observations | None = None,
        virtual_evidence: Sequence[DiscreteFactor] | None = None,
        elimination_order: Any = "greedy",
        joint: bool = True,
        show_progress: bool = True,
        *,
        normalize: bool = True,
    ) -> DiscreteFactor | dict[Hashable, DiscreteFactor]:
        """Return the posterior of `variables`, as pgmpy's `VariableElimination.query` does.

        A stored estimate that holds the answer is read, and nothing is drawn. Any other question
        gets an estimate of its own, and leaves the fitted one alone.

        Parameters
        ----------
        variables : list
        evidence : dict, optional
            None means the fitted evidence, and ``{}`` means none.
        virtual_evidence : list of TabularCPD or DiscreteFactor, optional
        elimination_order : str or list, default="greedy"
        joint : bool, default=True
            If false, return a dict with each variable's marginal, and never build the joint.
        show_progress : bool, default=True
            Show a progress bar if the call is long and stderr is a terminal.
        normalize : bool, default=True
            If false, a Markov network's result keeps the scale of its factors, as in pgmpy.
        """
        with self._store.lock:
            network = self._network()
            wanted = read_variables(network, variables)
            if not wanted:
                raise ValueError(
                    "The `variables` argument to query() must contain at least one variable."
                )
            given = self._evidence(network, evidence, virtual_evidence)
            given.check_unobserved(network, wanted)
            question = Question(given, tuple(sorted(wanted)), joint=joint and len(wanted) > 1)
            run = self._answer(network, question, show_progress)
            summary = run.summary()
        scale = 1.0 if normalize or network.is_normalized else _scale(summary.log_total)

        def factor(*some: int) -> DiscreteFactor:
            return to_pgmpy(network, some, scale * run.problem.table(some, summary.posteriors))

        return factor(*wanted) if joint else {network.names[v]: factor(v) for v in wanted}

    def expectation(
        self,
        f: DiscreteFactor,
        evidence: Observations | None = None,
        virtual_evidence: Sequence[DiscreteFactor] | None = None,
    ) -> float:
        """Return the posterior mean of a function given as a factor, whose values may be negative.

        The evidence arguments are those of `query`.
        """
        with self._store.lock:
            network = self._network()
            variables, values = align(network, f, "The function")
            if not np.isfinite(values).all():
                raise ValueError("The function has an entry that is NaN or infinite.")
            given = self._evidence(network, evidence, virtual_evidence)
            run = self._answer(
                network, Question(given, tuple(sorted(variables)), len(variables) > 1)
            )
            return float((values * run.problem.table(variables, run.summary().posteriors)).sum())

    def confidence_interval(self, variable: Hashable, level: float = 0.95) -> tuple[Floats, Floats]:
        """Return arrays (low, high) over the states of `variable`. They are equal when exact."""
        if not isinstance(level, Real) or not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, not {level!r}.")
        with self._store.lock:
            run = self._run
            network, stored = run.problem.network, run.problem.question
            question = Question(stored.evidence, (network.number(variable),))
            run = run if stored.answers(question) else self._answer(network, question)
            return run.interval(network.number(variable), level)

    @property
    def marginals_(self) -> dict[Hashable, DiscreteFactor]:
        """The marginal of each variable that the stored estimate tracks."""
        with self._store.lock:
            problem, posteriors = self._run.problem, self._run.summary().posteriors
        return {
            problem.network.names[v]: to_pgmpy(problem.network, [v], problem.table([v], posteriors))
            for v in problem.variables
        }

    @property
    def log_partition_(self) -> float:
        """The natural log of Z, which in a Bayesian network is the probability of the evidence."""
        with self._store.lock:
            return self._run.summary().log_total

    @property
    def log_partition_error_(self) -> float:
        """The standard error of `log_partition_`: zero when exact, infinite when unknown."""
        with self._store.lock:
            return self._run.summary().log_total_error

    @property
    def log_partition_bounds_(self) -> tuple[float, float]:
        """Certain lower and upper bounds on the true log Z. The upper one may be infinite."""
        with self._store.lock:
            return self._run.log_bounds()

    @property
    def is_exact_(self) -> bool:
        """Whether the stored estimate is the exact answer, up to rounding."""
        return self._run.is_exact

    @property
    def n_samples_(self) -> int:
        """The samples drawn so far, rejected ones included. Zero if none was needed."""
        return self._run.sample_count

    @property
    def effective_sample_size_(self) -> float:
        """Kish's effective sample size of the weights. Infinite when the answer is exact."""
        with self._store.lock:
            return self._run.effective_sample_size

    @property
    def history_(self) -> list[dict[str, Any]]:
        """A record for each round of samples, thinned so that there are at most a thousand."""
        with self._store.lock:
            return [dict(record) for record in self._run.history]

    def __sklearn_is_fitted__(self) -> bool:
        return self._store.current is not None

    @property
    def _store(self) -> Store:
        """Made on first use, because scikit-learn wants `__init__` to store parameters only."""
        store: Store = vars(self).get("_stored") or vars(self).setdefault("_stored", Store())
        return store

    @property
    def _run(self) -> Run:
        if (run := self._store.current) is None:
            raise NotFittedError("There is no estimate yet. Call fit or query first.")
        return run

    def _limits(self) -> Limits:
        return Limits(self.n_samples, self.time_limit, self.tol, self.n_jobs)

    def _network(self) -> Network:
        if self._store.fitted is not None:
            return self._store.fitted.problem.network
        return self._convert(None)

    def _convert(self, model: Any) -> Network:
        if model is None and self.model is None:
            raise NotFittedError("There is no model. Give one to the constructor or to fit.")
        return self._store.network(self.model if model is None else model)

    def _evidence(self, network: Network, evidence: Any, virtual_evidence: Any) -> Evidence:
        fitted = self._store.fitted
        inherited = fitted.problem.question.evidence if fitted and evidence is None else Evidence()
        return inherited.updated(network, evidence, virtual_evidence)

    def _fit(
        self, limits: Limits, model: Any, variables: Any, evidence: Any, virtual_evidence: Any
    ) -> Self:
        started = time.monotonic()
        with self._store.lock:
            network = self._convert(model)
            question = Question(Evidence().updated(network, evidence, virtual_evidence))
            if variables is not None:
                wanted = tuple(sorted(read_variables(network, variables)))
                is_small = len(wanted) > 1 and network.graph.cells(wanted) <= _SMALL_JOINT
                question = Question(question.evidence, wanted, joint=is_small)
            run = self._start(network, question)
            try:
                self._refine(run, limits, started)
            finally:  # Ctrl-C keeps the finished samples, and an error keeps the old estimate
                if run.has_answer or (run.is_worth_keeping and self._store.fitted is None):
                    self._store.fitted = run
        return self

    def _answer(self, network: Network, question: Question, show_progress: bool = False) -> Run:
        started = time.monotonic()
        parameters = [value for name, value in vars(self).items() if name != "_stored"]
        run = self._store.find(network, question, parameters)
        if run is None or not run.has_answer:
            run = run or self._start(network, question)
            try:
                self._refine(run, self._limits(), started, show_progress)
            finally:
                if run.is_worth_keeping and run is not self._store.fitted:
                    self._store.remember(run)
        return run

    def _start(self, network: Network, question: Question) -> Run:
        settings = Settings.from_parameters(vars(self))
        cells = network.graph.cells(question.variables or ()) if question.joint else 0
        if cells * _BYTES_PER_JOINT_CELL > settings.memory or (
            question.joint and len(question.variables or ()) > 60
        ):
            raise TooLargeError(
                f"The joint of these variables has 10^{math.log10(cells):.0f} entries, too many "
                "for memory_limit. Pass joint=False to get each variable's marginal."
            )
        return Run(Problem(network, question), settings, make_rng(self.random_state))

    def _refine(
        self, run: Run, limits: Limits, started: float, show_progress: bool = False
    ) -> None:
        shown = self.verbose > 0 or (
            show_progress and sys.stderr is not None and sys.stderr.isatty()
        )
        with progress_bar(run, shown=shown) as report:
            run.refine(limits, started, report)
        if message := complaint(run, limits):
            warnings.warn(message, ConvergenceWarning, stacklevel=4)


def _scale(log_total: float) -> float:
    if abs(log_total) > math.log(sys.float_info.max):
        raise ValueError(
            f"The unnormalised values are near 10^{log_total / math.log(10):.0f}, beyond the range "
            "of a float. Use normalize=True, and read the scale from log_partition_."
        )
    return math.exp(log_total)
