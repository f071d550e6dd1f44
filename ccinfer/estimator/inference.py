"""The estimator that users call."""

import copy
import inspect
import os
import sys
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any, Self, cast

import networkx as nx
import numpy as np
import pandas as pd
from pgmpy.factors.discrete import DiscreteFactor
from pgmpy.inference import Inference
from sklearn import get_config
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from ccinfer.backends.base import CircuitBackend
from ccinfer.engine.loop import AnyWork
from ccinfer.engine.settings import Limits, Settings
from ccinfer.engine.work import Work
from ccinfer.errors import warn
from ccinfer.estimator.causal import as_engine_for
from ccinfer.estimator.compiled import CompiledModel
from ccinfer.estimator.display import as_html
from ccinfer.estimator.session import Session
from ccinfer.methods.collapsed.online.custom import PartialSample
from ccinfer.methods.parameters import PARAMETERS, make_rng
from ccinfer.model.cells import as_frame
from ccinfer.model.conversion import align, to_pgmpy
from ccinfer.model.network import Network
from ccinfer.model.question import Evidence, Question, read_variables
from ccinfer.model.undefined import check_defined
from ccinfer.planner import orders
from ccinfer.questions import draws, explanation, rows
from ccinfer.questions.context import Context
from ccinfer.questions.marginals import Marginals, marginals, start_marginals, unnormalized
from ccinfer.saving import estimates
from ccinfer.saving.checkpoints import Checkpoint
from ccinfer.support.arrays import Floats

Observations = Mapping[Hashable, Any]
Likelihoods = Sequence[DiscreteFactor]
Given = tuple[Observations | None, Likelihoods | None, Observations | None]
FilePath = str | os.PathLike[str]

_SMALL_JOINT = 256  # cells; `fit` tracks the joint of its variables up to this size


class CollapsedCompilationInference(BaseEstimator, Inference):
    """Posteriors of a discrete pgmpy model: exact when they fit the budget, else an estimate.

    Parameters
    ----------
    model : pgmpy model, optional
        A DiscreteBayesianNetwork, NaiveBayes, DynamicBayesianNetwork, DiscreteMarkovNetwork,
        FactorGraph or JunctionTree. It is never changed, and may be given to `fit` instead.
    backend : {"sdd", "table", "enumeration"} or CircuitBackend, default="sdd"
        How circuits are represented.
    size_limit : "auto", int or None, default="auto"
        The largest circuit, in edges. "auto" follows the budgets, and None means no limit.
    policy : str or callable, default="auto"
        Which variable to sample when a circuit is too large: "cutset" (which "auto" is),
        "frontier_distance", "farthest", "min_entropy" or "rb_variance".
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
        Bytes, or text such as "2G". "auto" is half of what the machine or the job may use.
    n_jobs : int, optional
        How many cores evaluate samples, as in joblib.
    random_state : int, Generator or RandomState, optional
    verbose : int, default=0
        Above zero, long calls show a progress bar, and then which methods ran and which answered.
    method : {"auto", "collapsed", "chains"}, default="auto"
        How to estimate what the presolve leaves. "auto" lets methods compete, unless a
        `size_limit`, `policy`, `order` or `proposal` is given, which means "collapsed".
    numbers : {"auto", "values"}, default="auto"
        Where states are intervals, a number falls in the one that holds it. With "auto", a whole
        number that is a valid position among the states is that position, with a warning.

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
        backend: str | CircuitBackend = "sdd",
        size_limit: float | str | None = "auto",
        policy: str | Callable[[PartialSample], Hashable] = "auto",
        order: str = "auto",
        proposal: str | Mapping[Any, object] = "auto",
        presolve: bool = True,
        n_samples: int | None = None,
        time_limit: float | None = None,
        tol: float | None = None,
        memory_limit: float | str = "auto",
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
        method: str = "auto",
        numbers: str = "auto",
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
        self.method = method
        self.numbers = numbers

    def fit(
        self,
        model: Any = None,
        y: None = None,
        *,
        variables: Iterable[Hashable] | None = None,
        evidence: Observations | None = None,
        virtual_evidence: Likelihoods | None = None,
        do: Observations | None = None,
        checkpoint: FilePath | None = None,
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
            The observed state of some variables. A list or a set means one of those states.
        virtual_evidence : list of TabularCPD or DiscreteFactor, optional
            A likelihood for the states of one variable each.
        do : dict, optional
            Interventions on a Bayesian network: each variable is cut from its parents, and set.
        checkpoint : str or path, optional
            A file to save to at intervals. If it exists, the work in it is taken up again.

        Returns
        -------
        CollapsedCompilationInference
            This estimator.

        Examples
        --------
        >>> example_inference().fit(evidence={"wet": 1}).marginals_["rain"].values.round(2)
        array([0.31, 0.69])
        """
        _warn_if_evidence(y)
        given = evidence, _reusable(virtual_evidence), do
        return self._fit(self._limits(), model, variables, given, checkpoint)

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
        virtual_evidence: Likelihoods | None = None,
        do: Observations | None = None,
        checkpoint: FilePath | None = None,
    ) -> Self:
        """Add to the stored estimate: the fitted one, or else the one last queried.

        Limits given here replace all three of the constructor's, for this call. With nothing
        stored this acts as `fit`. Otherwise the other arguments must agree with what is stored.

        Parameters
        ----------
        model : pgmpy model, optional
            As in `fit`.
        y : None
            Ignored.
        n_samples : int, optional
            How many more to draw.
        time_limit : float, optional
            In seconds.
        tol : float, optional
            Stop once no 95% interval has a larger half-width.
        variables : list, optional
            The variables that are asked for.
        evidence : dict, optional
            As in `fit`. None means the fitted evidence, and ``{}`` means none.
        virtual_evidence : list of TabularCPD or DiscreteFactor, optional
            A likelihood for the states of one variable each.
        do : dict, optional
            Interventions, as in `fit`.
        checkpoint : str or path, optional
            A file to save to at intervals, and to resume from.

        Returns
        -------
        CollapsedCompilationInference
            This estimator.

        Examples
        --------
        >>> example_inference().fit().partial_fit(time_limit=5).is_exact_
        True
        """
        _warn_if_evidence(y)
        limits = self._limits()
        arguments = (evidence, _reusable(virtual_evidence), do)
        if (n_samples, time_limit, tol) != (None, None, None):
            limits = replace(limits, n_samples=n_samples, time_limit=time_limit, tol=tol)
        with (session := self._session).lock:
            if session.current is None:
                return self._fit(limits, model, variables, arguments, checkpoint)
            network = session.current.asked.network
            stored = session.current.asked.question
            given = stored.evidence.updated(network, *arguments, self._settings.numbers)
            if variables is None:
                asked = replace(stored, evidence=given)
            else:
                wanted = read_variables(network, variables)
                asked = Question.about(wanted, given, with_total=stored.with_total)
            is_same_model = model is None or network.equals(
                session.convert(model, network.names[-1:])
            )
            if not (is_same_model and stored.answers(asked)):
                raise ValueError(
                    "partial_fit adds to the stored estimate, which is for another model, other "
                    "evidence or other variables. Call fit to start a new one."
                )
            file = Checkpoint(checkpoint, self._parameters, is_fitted=bool(session.fitted))
            file.resume(network, stored)  # only to refuse a file of other work
            with file.saving(session.current, limits) as limits:
                session.refine_current(limits)
        return self

    def query(
        self,
        variables: Iterable[Hashable],
        evidence: Observations | None = None,
        virtual_evidence: Likelihoods | None = None,
        elimination_order: Any = "greedy",
        joint: bool = True,
        show_progress: bool = True,
        *,
        normalize: bool = True,
        do: Observations | None = None,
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
            "greedy" leaves the order to ccinfer. pgmpy's other heuristics, and lists, are followed.
        joint : bool, default=True
            If false, return a dict with each variable's marginal, and never build the joint.
        show_progress : bool, default=True
            Show a progress bar if the call is long and stderr is a terminal.
        normalize : bool, default=True
            If false, a Markov network's result keeps the scale of its factors, as in pgmpy.
        do : dict, optional
            Interventions, as in `fit`. None means the fitted ones, and ``{}`` means none.

        Returns
        -------
        DiscreteFactor or dict
            The joint posterior, or each variable's marginal.

        Examples
        --------
        >>> example_inference().query(["rain"], {"wet": 1}).values.round(2)
        array([0.31, 0.69])
        """
        with (session := self._session).lock:
            limits = self._limits(show_progress)
            variables = _reusable(variables)
            virtual_evidence = _reusable(virtual_evidence)
            network = session.network(self.model, variables, evidence, virtual_evidence, do)
            wanted = read_variables(network, variables)
            if not wanted:
                raise ValueError(
                    "`variables` must contain at least one variable. For the probability of the "
                    "evidence, call log_likelihood, or read log_partition_ after fit."
                )
            given = self._evidence(network, evidence, virtual_evidence, do)
            given.check_unobserved(network, wanted)
            order = orders.read_order(network, elimination_order, wanted, given)
            is_scaled = not (normalize or network.is_normalized)
            question = Question.about(wanted, given, joint=joint, order=order, with_total=is_scaled)
            if len(wanted) == 1 and joint and not is_scaled:
                values = session.look_up(self._parameters, network, question, limits.seconds)
                if values is not None:
                    return to_pgmpy(network, wanted, values)
            work = self._answer(network, question, limits)
            if is_scaled:
                scaled = partial(unnormalized, self._quietly(network), work)
                if joint:
                    return to_pgmpy(network, wanted, scaled(wanted))
                return {network.names[v]: to_pgmpy(network, [v], scaled([v])) for v in wanted}
            return to_pgmpy(network, wanted, work.table(wanted)) if joint else work.factors(wanted)

    def expectation(
        self,
        f: DiscreteFactor,
        evidence: Observations | None = None,
        virtual_evidence: Likelihoods | None = None,
        *,
        do: Observations | None = None,
    ) -> float:
        """Return the posterior mean of a function given as a factor, which may be negative.

        Parameters
        ----------
        f : DiscreteFactor
            The function's value for each joint state of its variables.
        evidence : dict, optional
            As in `fit`. None means the fitted evidence, and ``{}`` means none.
        virtual_evidence : list of TabularCPD or DiscreteFactor, optional
            A likelihood for the states of one variable each.
        do : dict, optional
            Interventions, as in `fit`.

        Returns
        -------
        float
            The mean.

        Examples
        --------
        >>> round(example_inference().expectation(DiscreteFactor(["wet"], [2], [0, 100])))
        26
        """
        with (session := self._session).lock:
            virtual_evidence = _reusable(virtual_evidence)
            network = session.network(self.model, [f], evidence, virtual_evidence, do)
            variables, values = align(network, f, "The function")
            if not np.isfinite(values).all():
                raise ValueError("The function has an entry that is NaN or infinite.")
            given = self._evidence(network, evidence, virtual_evidence, do)
            question = Question.about(variables, given, joint=True, with_total=False)
            work = self._answer(network, question, self._limits())
            return float((values * work.table(variables)).sum())

    def confidence_interval(self, variable: Hashable, level: float = 0.95) -> tuple[Floats, Floats]:
        """Return arrays (low, high) over the states of `variable`. They are equal when exact.

        Parameters
        ----------
        variable : hashable
            One that the stored estimate tracks.
        level : float, default=0.95
            How often such an interval should hold the truth.

        Returns
        -------
        low, high : ndarray
            The ends of each state's interval.

        Examples
        --------
        >>> low, high = example_inference().fit().confidence_interval("wet")
        >>> high.round(2)
        array([0.74, 0.26])
        """
        if not isinstance(level, Real) or not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, not {level!r}.")
        with self._session.lock:
            work = self._marginals
            stored = work.problem.question
            last = work.problem.network.names[-1]
            network = self._session.network(self.model, [variable, last])
            is_edited = network is not work.problem.network
            given = stored.evidence
            given = given.carried_over(work.problem.network, network) if is_edited else given
            question = Question(given, (network.number(variable),), with_total=False)
            if is_edited or not stored.answers(question):
                work = self._answer(network, question, self._limits())
            return work.interval(network.number(variable), level)

    def map_query(
        self,
        variables: Iterable[Hashable] | None = None,
        evidence: Observations | None = None,
        virtual_evidence: Likelihoods | None = None,
        elimination_order: Any = "greedy",
        show_progress: bool = True,
        *,
        do: Observations | None = None,
        checkpoint: FilePath | None = None,
    ) -> dict[Hashable, Hashable]:
        """Return the jointly most probable states of `variables`, with the others summed out.

        With no `variables`, that is every one not observed or set: the most probable explanation.
        An answer that is only the best found so far comes with a ConvergenceWarning.

        Parameters
        ----------
        variables : list, optional
            The variables that are asked for.
        evidence : dict, optional
            As in `fit`. None means the fitted evidence, and ``{}`` means none.
        virtual_evidence : list of TabularCPD or DiscreteFactor, optional
            A likelihood for the states of one variable each.
        elimination_order : str or list, optional
            As in `query`.
        show_progress : bool, default=True
            Show a progress bar if the call is long.
        do : dict, optional
            Interventions, as in `fit`.
        checkpoint : str or path, optional
            A file to save to at intervals, and to resume from.

        Returns
        -------
        dict
            The state of each variable. `log_probability_` then has the log of their mass.

        Examples
        --------
        >>> example_inference().map_query(evidence={"wet": 1})
        {'rain': 1}
        """
        with (session := self._session).lock:
            limits = self._limits(show_progress)
            variables = _reusable(variables)
            virtual_evidence = _reusable(virtual_evidence)
            network = session.network(self.model, variables, evidence, virtual_evidence, do)
            given = self._evidence(network, evidence, virtual_evidence, do)
            wanted, question = explanation.question_for(
                network, variables, given, elimination_order
            )
            found: explanation.Explanation | explanation.JointMode
            joint = explanation.as_small_joint(network, question)
            if joint:
                found = explanation.JointMode(
                    self._answer(network, joint, limits, checkpoint), wanted
                )
            else:
                found = self._work_on(self._start_search, network, question, limits, checkpoint)
            session.last_search, states = found, found.states()
            found.warn_if_unproven()
        return {network.names[v]: network.states[v][states[v]] for v in wanted}

    def max_marginal(
        self,
        variables: Iterable[Hashable] | None = None,
        evidence: Observations | None = None,
        elimination_order: Any = "greedy",
        show_progress: bool = True,
    ) -> float:
        """Return the largest entry of the max-marginal of `variables`, as pgmpy defines it.

        The other variables are maximised out. In a Bayesian network that table is then
        normalised, unless `variables` is empty. Otherwise it keeps the scale of the factors.

        Parameters
        ----------
        variables : list, optional
            The variables that are asked for.
        evidence : dict, optional
            As in `fit`. None means the fitted evidence, and ``{}`` means none.
        elimination_order : str or list, optional
            As in `query`.
        show_progress : bool, default=True
            Show a progress bar if the call is long.

        Returns
        -------
        float
            That entry.

        Examples
        --------
        >>> round(example_inference().max_marginal(), 2)
        0.72
        """
        with (session := self._session).lock:
            limits = self._limits(show_progress)
            variables = _reusable(variables)
            network = session.network(self.model, variables, evidence)
            given = self._evidence(network, evidence, None, None)
        network = explanation.without_noisy_links(network)
        names = [
            network.names[v]
            for v in read_variables(network, () if variables is None else variables)
        ]
        _, question = explanation.question_for(network, names, given, elimination_order)
        normalize = network.is_bayesian and bool(names)
        context = self._context(network, limits)
        return explanation.max_marginal(context, question, normalize=normalize)

    def sample(
        self,
        n: int,
        evidence: Observations | None = None,
        virtual_evidence: Likelihoods | None = None,
        *,
        random_state: Any = None,
        do: Observations | None = None,
    ) -> pd.DataFrame:
        """Return `n` draws from the posterior, with a column for each variable.

        `attrs["exact"]` on the result says whether they are exact and independent.
        `random_state` replaces the estimator's for this call.

        Parameters
        ----------
        n : int
            The number of draws.
        evidence : dict, optional
            As in `fit`. None means the fitted evidence, and ``{}`` means none.
        virtual_evidence : list of TabularCPD or DiscreteFactor, optional
            A likelihood for the states of one variable each.
        random_state : int, Generator or RandomState, optional
            For these draws.
        do : dict, optional
            Interventions, as in `fit`.

        Returns
        -------
        DataFrame
            A row for each draw.

        Examples
        --------
        >>> example_inference().sample(100, {"wet": 1}).shape
        (100, 2)
        """
        with (session := self._session).lock:
            limits = self._limits()
            virtual_evidence = _reusable(virtual_evidence)
            network = session.network(self.model, evidence, virtual_evidence, do)
            given = self._evidence(network, evidence, virtual_evidence, do)
        context = self._context(network, limits)
        if random_state is not None:
            context = replace(context, make_rng=partial(make_rng, random_state))
        return draws.draw(context, given, n)

    def predict_proba(
        self,
        X: pd.DataFrame,
        variables: Iterable[Hashable],
        *,
        do: Observations | None = None,
        return_std: bool = False,
        impossible: str = "raise",
    ) -> Any:
        """Return the marginals of `variables` for each row of evidence. NaN means unobserved.

        The columns are named ``variable_state``, and `attrs["exact"]` says whether every row is
        exact. The limits hold for each distinct row. What was fitted plays no part.

        Parameters
        ----------
        X : DataFrame
        variables : list
        do : dict, optional
        return_std : bool, default=False
            If true, also return a frame of standard errors, which are zero for an exact row.
        impossible : {"raise", "nan"}, default="raise"
            What to do about a row that cannot happen. The error has the frame as its `result`.

        Returns
        -------
        DataFrame or tuple
            The posteriors, and with `return_std` their standard errors too.

        Examples
        --------
        >>> example_inference().predict_proba(pd.DataFrame({"wet": [0, 1]}), ["rain"]).round(2)
           rain_0  rain_1
        0    0.97    0.03
        1    0.31    0.69
        """
        network = self._network(variables := _reusable(variables), X := as_frame(X), do)
        given = Evidence().updated(network, None, None, do, self._settings.numbers)
        network = network.cut(given.interventions)
        wanted = read_variables(network, variables)
        found = rows.posteriors_of(
            self._context(network, self._limits(show_progress=True)), X, wanted, impossible
        )
        return found if return_std else found[0]

    def log_likelihood(self, X: pd.DataFrame, *, return_std: bool = False) -> Any:
        """Return the log probability of each row of evidence, or minus infinity if impossible.

        With `return_std`, also return their standard errors.

        Parameters
        ----------
        X : DataFrame
            A row of evidence each, in which NaN means unobserved.
        return_std : bool, default=False
            If true, also return the standard errors.

        Returns
        -------
        Series or tuple
            The natural logs, and with `return_std` their standard errors too.

        Examples
        --------
        >>> rows = pd.DataFrame({"wet": [0, 1]})
        >>> np.exp(example_inference().log_likelihood(rows)).round(2).tolist()
        [0.74, 0.26]
        """
        network = self._network(X := as_frame(X))
        check_defined(network)
        found = rows.log_likelihoods_of(self._context(network, self._limits(show_progress=True)), X)
        return found if return_std else found[0]

    def compile(
        self, evidence: Observations | None = None, *, do: Observations | None = None
    ) -> CompiledModel:
        """Compile the model, so that it can be evaluated for many likelihoods and parameters.

        Parameters
        ----------
        evidence, do : dict, optional
            As in `query`. None means what was fitted.

        Returns
        -------
        CompiledModel
            It keeps the model and the limits as they are now, and leaves stored estimates alone.

        Examples
        --------
        >>> example_inference().compile({"wet": 1}).is_exact
        True
        """
        with (session := self._session).lock:
            network = session.network(self.model, evidence, do)
            given = self._evidence(network, evidence, None, do)
            limits = replace(self._limits(), verbose=False)
            seeding = partial(make_rng, self.random_state)
            return CompiledModel(network, given, self._settings, limits, seeding)

    def induced_graph(self, elimination_order: Iterable[Hashable]) -> nx.Graph:
        """Return the graph that results from eliminating every variable in this order.

        Parameters
        ----------
        elimination_order : list
            Every variable, once.

        Returns
        -------
        networkx.Graph
            Over the model's variables.

        Examples
        --------
        >>> example_inference().induced_graph(["wet", "rain"]).number_of_edges()
        1
        """
        return orders.induced_graph(self._network(order := list(elimination_order)), order)

    def induced_width(self, elimination_order: Iterable[Hashable]) -> int:
        """Return the size of the largest clique of the induced graph, less one.

        Parameters
        ----------
        elimination_order : list
            Every variable, once.

        Returns
        -------
        int
            The width of this order.

        Examples
        --------
        >>> example_inference().induced_width(["wet", "rain"])
        1
        """
        tree = orders.induced_tree(self._network(order := list(elimination_order)), order)
        return max(map(len, tree.separators.values()))

    @property
    def marginals_(self) -> dict[Hashable, DiscreteFactor]:
        """The marginal of each variable that the stored estimate tracks."""
        with self._session.lock:
            return self._marginals.factors(self._marginals.problem.variables)

    @property
    def log_partition_(self) -> float:
        """The natural log of Z, which in a Bayesian network is the probability of the evidence."""
        with self._session.lock:
            return self._with_total.log_total

    @property
    def log_partition_error_(self) -> float:
        """The standard error of `log_partition_`: zero when exact, infinite when unknown."""
        with self._session.lock:
            return self._with_total.log_total_error

    @property
    def log_partition_bounds_(self) -> tuple[float, float]:
        """Certain lower and upper bounds on the true log Z. Either may be infinite."""
        with self._session.lock:
            return self._with_total.log_bounds

    @property
    def log_probability_(self) -> float:
        """The log of the unnormalised mass of the states from `map_query`, with the evidence.

        It is NaN if the other variables cannot be summed out, even for those states alone.
        """
        with self._session.lock:
            return self._search.log_mass

    @property
    def log_probability_bounds_(self) -> tuple[float, float]:
        """Certain bounds on the best that any states could have. They meet once it is proven."""
        with self._session.lock:
            return self._search.log_bounds

    @property
    def is_exact_(self) -> bool:
        """Whether the stored estimate is the exact answer, up to rounding."""
        return self._work.is_exact

    @property
    def method_(self) -> str:
        """What gave the stored answer, such as "exact" for dense tables, or "collapsed"."""
        with self._session.lock:
            return self._work.leading_method

    @property
    def n_samples_(self) -> int:
        """The samples drawn so far, rejected ones included. Zero if none was needed."""
        return self._work.samples

    @property
    def effective_sample_size_(self) -> float:
        """How many independent samples the estimate is worth. Infinite when it is exact."""
        with self._session.lock:
            return self._marginals.effective_sample_size

    @property
    def history_(self) -> list[dict[str, Any]]:
        """A record for each round of samples, thinned so that there are at most 500."""
        with self._session.lock:
            return copy.deepcopy(self._work.history)

    def save(self, path: FilePath) -> None:
        """Write the model, the parameters and the stored estimate to one file, atomically.

        Parameters
        ----------
        path : str or path
            The file.

        Examples
        --------
        >>> example_inference().fit().save("rain.ccinfer")  # doctest: +SKIP
        """
        with (session := self._session).lock:
            # Which checks them.
            _ = self._settings
            _ = self._limits()
            work = session.current
            network = work.asked.network if work else session.convert(self.model)
            is_fitted = session.fitted is not None
            saved = estimates.Saved(self._parameters, work, is_fitted, session.last_search)
            estimates.save(Path(path), network, saved)

    @classmethod
    def load(cls, path: FilePath) -> Self:
        """Read what `save` wrote. No code from the file is run, and `partial_fit` carries on.

        Parameters
        ----------
        path : str or path
            The file.

        Returns
        -------
        CollapsedCompilationInference
            With its model, its parameters and its estimate.

        Examples
        --------
        >>> CollapsedCompilationInference.load("rain.ccinfer").partial_fit()  # doctest: +SKIP
        """
        saved = estimates.load(Path(path))
        infer = cls(**saved.parameters)
        if saved.work is not None:
            infer._session.restore(infer._parameters, saved.work, is_fitted=saved.is_fitted)
        if saved.search is not None:
            infer._session.last_search = saved.search
        return infer

    def __call__(self, model: Any) -> Any:
        """Return an unfitted twin for `model`, which is what pgmpy's CausalInference expects."""
        twin = type(self)(**self.get_params(deep=False) | {"model": model})
        return as_engine_for(inspect.currentframe(), twin)

    def __copy__(self) -> Self:
        """Share the parameters, but not the estimate, which later calls change in place."""
        with self._session.lock:
            shared = {
                id(value): value for value in vars(self).values() if value is not self._session
            }
            return copy.deepcopy(self, shared)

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

    def __sklearn_is_fitted__(self) -> bool:
        return self._session.current is not None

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

    def _evidence(self, network: Network, *given: Any) -> Evidence:
        return self._session.evidence(network, *given, numbers=self._settings.numbers)

    def _network(self, *named: Any) -> Network:
        with self._session.lock:
            return self._session.network(self.model, *named)

    @property
    def _work(self) -> Work:
        work = self._session.current
        if work is None:
            raise NotFittedError("There is no estimate yet. Call fit or query first.")
        return work

    @property
    def _marginals(self) -> Marginals:
        work = self._work
        if not isinstance(work, Marginals):
            raise NotFittedError(
                "The last question was a search, which has no posterior. Call fit."
            )
        return work

    @property
    def _with_total(self) -> Marginals:
        """A query may have left out a hard part of the model that only the total needs."""
        work = self._marginals
        problem = work.problem
        if problem.question.with_total:
            return work
        if work.whole is None:
            question = Question(problem.question.evidence, ())
            work.whole = marginals(self._quietly(problem.network), question)
            if work.is_exact and not work.whole.is_exact:
                warn("log_partition_ is an estimate: is_exact_ describes the posterior alone.")
        return work.whole

    @property
    def _search(self) -> explanation.Search:
        found = self._session.last_search
        if found is None:
            raise NotFittedError("There is no search yet. Call map_query first.")
        if isinstance(found, explanation.Explanation):
            explanation.sum_for_best(self._quietly(found.asked.network), found)
        return found

    def _limits(self, show_progress: bool = False) -> Limits:
        shown = bool(self.verbose) or bool(show_progress and sys.stderr and sys.stderr.isatty())
        return Limits(
            self.n_samples, self.time_limit, self.tol, self.n_jobs, shown, bool(self.verbose)
        )

    def _context(self, network: Network, limits: Limits) -> Context:
        with (session := self._session).lock:
            seeding = partial(make_rng, self.random_state)
            return Context(session.planner(network), self._settings, limits, seeding)

    def _quietly(self, network: Network) -> Context:
        """For a question of our own, which leaves the stored estimates as they are."""
        return self._context(network, replace(self._limits(), verbose=False))

    def _start_marginals(self, network: Network, question: Question) -> Marginals:
        return start_marginals(self._context(network, self._limits()), question)

    def _start_search(self, network: Network, question: Question) -> explanation.Explanation:
        return explanation.start_explanation(self._context(network, self._limits()), question)

    def _answer(
        self,
        network: Network,
        question: Question,
        limits: Limits,
        checkpoint: FilePath | None = None,
    ) -> Marginals:
        return self._work_on(self._start_marginals, network, question, limits, checkpoint)

    def _work_on(
        self,
        start: Callable[[Network, Question], AnyWork],
        network: Network,
        question: Question,
        limits: Limits,
        checkpoint: FilePath | None,
    ) -> AnyWork:
        session = self._session
        parameters = self._parameters
        if checkpoint is None:
            return session.answer(
                parameters, network, question, partial(start, network, question), limits
            )
        file = Checkpoint(checkpoint, parameters, is_fitted=False)
        work = cast(AnyWork | None, file.resume(network, question)) or start(network, question)
        with file.saving(work, limits) as limits:
            return session.adopt(parameters, network, work, limits)

    def _fit(
        self,
        limits: Limits,
        model: Any,
        variables: Iterable[Hashable] | None,
        given: Given,
        checkpoint: FilePath | None,
    ) -> Self:
        with (session := self._session).lock:
            variables = _reusable(variables)
            network = session.convert(self.model if model is None else model, variables, *given)
            question = Question(Evidence().updated(network, *given, self._settings.numbers))
            if variables is not None:
                wanted = read_variables(network, variables)
                is_small = network.graph.fits(wanted, _SMALL_JOINT)
                question = Question.about(wanted, question.evidence, joint=is_small)
            file = Checkpoint(checkpoint, self._parameters, is_fitted=True)
            work = cast(Marginals | None, file.resume(network, replace(question, joint=False)))
            work = work or self._start_marginals(network, question)
            with file.saving(work, limits) as limits:
                session.fit(work, limits)
        return self


def _reusable(names: Any) -> Any:
    return list(names) if isinstance(names, Iterator) else names


def _warn_if_evidence(y: object) -> None:
    if isinstance(y, Mapping):
        warn("The second argument, y, is ignored. Pass evidence as evidence=...", UserWarning)
