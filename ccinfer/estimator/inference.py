"""The estimator that users call: its public methods and attributes, with their documentation.

Its private members are in `base.py`.
"""

import copy
import inspect
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Literal, Self, overload

import networkx as nx
import numpy as np
import pandas as pd
from pgmpy.factors.discrete import DiscreteFactor
from pgmpy.inference import Inference

from ccinfer.backends.base import CircuitBackend
from ccinfer.estimator import fitting, results, storage
from ccinfer.estimator.arguments import (
    EliminationOrder,
    EvidenceArguments,
    FilePath,
    Likelihoods,
    Model,
    Observations,
    Seed,
    check_level,
    reusable,
    warn_if_evidence,
)
from ccinfer.estimator.base import InferenceBase
from ccinfer.estimator.causal import as_engine_for
from ccinfer.estimator.compiled import CompiledModel
from ccinfer.methods.collapsed.online.custom import PartialSample
from ccinfer.methods.parameters import make_rng
from ccinfer.model.cells import as_frame
from ccinfer.model.conversion import align, to_pgmpy
from ccinfer.model.question import Evidence, Question, read_variables
from ccinfer.model.undefined import check_defined
from ccinfer.planner import orders
from ccinfer.questions import draws, explanation, rows
from ccinfer.questions.marginals import unnormalized
from ccinfer.support.arrays import Floats


class CollapsedCompilationInference(InferenceBase):
    """Posteriors of a discrete pgmpy model: exact when they fit the budget, else an estimate.

    It is used as pgmpy's `VariableElimination` is, through `query` and `map_query`. It is also a
    scikit-learn estimator: `fit` stores an estimate of the marginals, and `partial_fit` improves
    it. The *stored estimate* is the fitted one, or else the one last queried.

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
        The most samples that one call draws.
    time_limit : float, optional
        The most seconds that one call takes.
    tol : float, optional
        The largest half-width wanted for a 95% interval. The first of these three limits to be
        reached ends a call. With none, a call does about ten seconds' worth of work.
    memory_limit : "auto", int or str, default="auto"
        Bytes, or text such as "2G". "auto" is half of what the machine or the job may use.
    n_jobs : int, optional
        How many cores evaluate samples, as in joblib.
    random_state : int, Generator or RandomState, optional
        Seeds the samplers. With a seed, results repeat unless a `time_limit` is set.
    verbose : int, default=0
        Above zero, long calls show a progress bar, and then which methods ran and which answered.
    method : {"auto", "collapsed", "chains"}, default="auto"
        How to estimate what the presolve leaves. "auto" lets methods compete, unless a
        `size_limit`, `policy`, `order` or `proposal` is given, which means "collapsed".
    numbers : {"auto", "values"}, default="auto"
        Where states are intervals, a number falls in the one that holds it. With "auto", a whole
        number that is a valid position among the states is that position, with a warning.

    Attributes
    ----------
    marginals_ : dict
        A DiscreteFactor for each variable that the stored estimate tracks.
    log_partition_, log_partition_error_ : float
        The natural log of Z, or of the probability of the evidence, and its standard error.
    log_partition_bounds_ : tuple of float
        Certain bounds on that log.
    log_probability_ : float
        The log of the mass of the states from the last `map_query`.
    log_probability_bounds_ : tuple of float
        Certain bounds on the best that any states could have.
    is_exact_ : bool
        Whether the stored estimate is exact.
    method_ : str
        The method that gave it.
    n_samples_ : int
        The samples drawn for it.
    effective_sample_size_ : float
        How many independent samples those are worth.
    history_ : list of dict
        Its progress, round by round.

    Examples
    --------
    >>> from pgmpy.factors.discrete import TabularCPD
    >>> from pgmpy.models import DiscreteBayesianNetwork
    >>> from ccinfer import CollapsedCompilationInference
    >>> model = DiscreteBayesianNetwork([("rain", "wet")])
    >>> model.add_cpds(TabularCPD("rain", 2, [[0.8], [0.2]]))
    >>> model.add_cpds(TabularCPD("wet", 2, [[0.9, 0.1], [0.1, 0.9]], ["rain"], [2]))
    >>> infer = CollapsedCompilationInference(model)
    >>> infer.query(["rain"], evidence={"wet": 1}).values.round(3)
    array([0.308, 0.692])
    >>> infer.is_exact_
    True
    """

    def __init__(
        self,
        model: Model | None = None,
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
        random_state: Seed = None,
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
        model: Model | None = None,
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
        y : None
            Ignored.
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
        >>> from pgmpy.factors.discrete import TabularCPD
        >>> from pgmpy.models import DiscreteBayesianNetwork
        >>> from ccinfer import CollapsedCompilationInference
        >>> model = DiscreteBayesianNetwork([("rain", "wet")])
        >>> model.add_cpds(TabularCPD("rain", 2, [[0.8], [0.2]]))
        >>> model.add_cpds(TabularCPD("wet", 2, [[0.9, 0.1], [0.1, 0.9]], ["rain"], [2]))
        >>> infer = CollapsedCompilationInference(model).fit(evidence={"wet": 1})
        >>> infer.marginals_["rain"].values.round(2)
        array([0.31, 0.69])
        """
        warn_if_evidence(y)
        given = EvidenceArguments(evidence, reusable(virtual_evidence), do)
        limits = self._limits()
        with self._session.lock:
            fitting.start_estimate(self, limits, model, variables, given, checkpoint)
        return self

    def partial_fit(
        self,
        model: Model | None = None,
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
        >>> from pgmpy.factors.discrete import TabularCPD
        >>> from pgmpy.models import DiscreteBayesianNetwork
        >>> from ccinfer import CollapsedCompilationInference
        >>> model = DiscreteBayesianNetwork([("rain", "wet")])
        >>> model.add_cpds(TabularCPD("rain", 2, [[0.8], [0.2]]))
        >>> model.add_cpds(TabularCPD("wet", 2, [[0.9, 0.1], [0.1, 0.9]], ["rain"], [2]))
        >>> infer = CollapsedCompilationInference(model).fit(evidence={"wet": 1})
        >>> infer.partial_fit(time_limit=5).is_exact_
        True
        """
        warn_if_evidence(y)
        limits = self._limits()
        given = EvidenceArguments(evidence, reusable(virtual_evidence), do)
        if (n_samples, time_limit, tol) != (None, None, None):
            limits = replace(limits, n_samples=n_samples, time_limit=time_limit, tol=tol)
        session = self._session
        with session.lock:
            if session.current is None:
                fitting.start_estimate(self, limits, model, variables, given, checkpoint)
            else:
                fitting.refine_estimate(self, limits, model, variables, given, checkpoint)
        return self

    def query(
        self,
        variables: Iterable[Hashable],
        evidence: Observations | None = None,
        virtual_evidence: Likelihoods | None = None,
        elimination_order: EliminationOrder = "greedy",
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
            The variables that are asked for.
        evidence : dict, optional
            The observed state of some variables. A list or a set means one of those states.
            None means the fitted evidence, and ``{}`` means none.
        virtual_evidence : list of TabularCPD or DiscreteFactor, optional
            A likelihood for the states of one variable each.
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
        >>> from pgmpy.factors.discrete import TabularCPD
        >>> from pgmpy.models import DiscreteBayesianNetwork
        >>> from ccinfer import CollapsedCompilationInference
        >>> model = DiscreteBayesianNetwork([("rain", "wet")])
        >>> model.add_cpds(TabularCPD("rain", 2, [[0.8], [0.2]]))
        >>> model.add_cpds(TabularCPD("wet", 2, [[0.9, 0.1], [0.1, 0.9]], ["rain"], [2]))
        >>> infer = CollapsedCompilationInference(model)
        >>> infer.query(["rain"], evidence={"wet": 1}).values.round(2)
        array([0.31, 0.69])
        """
        session = self._session
        with session.lock:
            limits = self._limits(show_progress)
            variables = reusable(variables)
            virtual_evidence = reusable(virtual_evidence)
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
            keeps_scale = not (normalize or network.is_normalized)
            question = Question.about(
                wanted, given, joint=joint, order=order, with_total=keeps_scale
            )

            if len(wanted) == 1 and joint and not keeps_scale:
                marginal = session.look_up(self._parameters, network, question, limits.seconds)
                if marginal is not None:
                    return to_pgmpy(network, wanted, marginal)

            work = self._answer(network, question, limits)
            if keeps_scale:
                table_of = partial(unnormalized, self._quiet_context(network), work)
                if joint:
                    return to_pgmpy(network, wanted, table_of(wanted))
                return {network.names[v]: to_pgmpy(network, [v], table_of([v])) for v in wanted}
            if joint:
                return to_pgmpy(network, wanted, work.table(wanted))
            return work.factors(wanted)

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
        >>> from pgmpy.factors.discrete import DiscreteFactor, TabularCPD
        >>> from pgmpy.models import DiscreteBayesianNetwork
        >>> from ccinfer import CollapsedCompilationInference
        >>> model = DiscreteBayesianNetwork([("rain", "wet")])
        >>> model.add_cpds(TabularCPD("rain", 2, [[0.8], [0.2]]))
        >>> model.add_cpds(TabularCPD("wet", 2, [[0.9, 0.1], [0.1, 0.9]], ["rain"], [2]))
        >>> cost = DiscreteFactor(["wet"], [2], [0, 100])
        >>> round(CollapsedCompilationInference(model).expectation(cost))
        26
        """
        session = self._session
        with session.lock:
            virtual_evidence = reusable(virtual_evidence)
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
        >>> from pgmpy.factors.discrete import TabularCPD
        >>> from pgmpy.models import DiscreteBayesianNetwork
        >>> from ccinfer import CollapsedCompilationInference
        >>> model = DiscreteBayesianNetwork([("rain", "wet")])
        >>> model.add_cpds(TabularCPD("rain", 2, [[0.8], [0.2]]))
        >>> model.add_cpds(TabularCPD("wet", 2, [[0.9, 0.1], [0.1, 0.9]], ["rain"], [2]))
        >>> low, high = CollapsedCompilationInference(model).fit().confidence_interval("wet")
        >>> low.round(2), high.round(2)
        (array([0.74, 0.26]), array([0.74, 0.26]))
        """
        check_level(level)
        with self._session.lock:
            return results.interval(self, variable, level)

    def map_query(
        self,
        variables: Iterable[Hashable] | None = None,
        evidence: Observations | None = None,
        virtual_evidence: Likelihoods | None = None,
        elimination_order: EliminationOrder = "greedy",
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
        >>> from pgmpy.factors.discrete import TabularCPD
        >>> from pgmpy.models import DiscreteBayesianNetwork
        >>> from ccinfer import CollapsedCompilationInference
        >>> model = DiscreteBayesianNetwork([("rain", "wet")])
        >>> model.add_cpds(TabularCPD("rain", 2, [[0.8], [0.2]]))
        >>> model.add_cpds(TabularCPD("wet", 2, [[0.9, 0.1], [0.1, 0.9]], ["rain"], [2]))
        >>> CollapsedCompilationInference(model).map_query(evidence={"wet": 1})
        {'rain': 1}
        """
        session = self._session
        with session.lock:
            limits = self._limits(show_progress)
            variables = reusable(variables)
            virtual_evidence = reusable(virtual_evidence)
            network = session.network(self.model, variables, evidence, virtual_evidence, do)
            given = self._evidence(network, evidence, virtual_evidence, do)
            wanted, question = explanation.question_for(
                network, variables, given, elimination_order
            )
            search: explanation.Explanation | explanation.JointMode
            joint_question = explanation.as_small_joint(network, question)
            if joint_question:
                posterior = self._answer(network, joint_question, limits, checkpoint)
                search = explanation.JointMode(posterior, wanted)
            else:
                search = self._work_on(self._start_search, network, question, limits, checkpoint)
            states = search.states()
            session.last_search = search
            search.warn_if_unproven()
        return {network.names[v]: network.states[v][states[v]] for v in wanted}

    def max_marginal(
        self,
        variables: Iterable[Hashable] | None = None,
        evidence: Observations | None = None,
        elimination_order: EliminationOrder = "greedy",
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
        >>> from pgmpy.factors.discrete import TabularCPD
        >>> from pgmpy.models import DiscreteBayesianNetwork
        >>> from ccinfer import CollapsedCompilationInference
        >>> model = DiscreteBayesianNetwork([("rain", "wet")])
        >>> model.add_cpds(TabularCPD("rain", 2, [[0.8], [0.2]]))
        >>> model.add_cpds(TabularCPD("wet", 2, [[0.9, 0.1], [0.1, 0.9]], ["rain"], [2]))
        >>> round(CollapsedCompilationInference(model).max_marginal(), 2)
        0.72
        """
        session = self._session
        with session.lock:
            limits = self._limits(show_progress)
            variables = reusable(variables)
            network = session.network(self.model, variables, evidence)
            given = self._evidence(network, evidence, None, None)
        network = explanation.without_noisy_links(network)
        wanted = read_variables(network, () if variables is None else variables)
        names = [network.names[variable] for variable in wanted]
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
        random_state: Seed = None,
        do: Observations | None = None,
    ) -> pd.DataFrame:
        """Return `n` draws from the posterior, with a column for each variable.

        `attrs["exact"]` on the result says whether they are exact and independent.

        Parameters
        ----------
        n : int
            The number of draws.
        evidence : dict, optional
            As in `fit`. None means the fitted evidence, and ``{}`` means none.
        virtual_evidence : list of TabularCPD or DiscreteFactor, optional
            A likelihood for the states of one variable each.
        random_state : int, Generator or RandomState, optional
            Replaces the estimator's for this call.
        do : dict, optional
            Interventions, as in `fit`.

        Returns
        -------
        DataFrame
            A row for each draw.

        Examples
        --------
        >>> from pgmpy.factors.discrete import TabularCPD
        >>> from pgmpy.models import DiscreteBayesianNetwork
        >>> from ccinfer import CollapsedCompilationInference
        >>> model = DiscreteBayesianNetwork([("rain", "wet")])
        >>> model.add_cpds(TabularCPD("rain", 2, [[0.8], [0.2]]))
        >>> model.add_cpds(TabularCPD("wet", 2, [[0.9, 0.1], [0.1, 0.9]], ["rain"], [2]))
        >>> CollapsedCompilationInference(model).sample(100, evidence={"wet": 1}).shape
        (100, 2)
        """
        session = self._session
        with session.lock:
            limits = self._limits()
            virtual_evidence = reusable(virtual_evidence)
            network = session.network(self.model, evidence, virtual_evidence, do)
            given = self._evidence(network, evidence, virtual_evidence, do)
        context = self._context(network, limits)
        if random_state is not None:
            context = replace(context, make_rng=partial(make_rng, random_state))
        return draws.draw(context, given, n)

    @overload
    def predict_proba(
        self,
        X: pd.DataFrame,
        variables: Iterable[Hashable],
        *,
        do: Observations | None = ...,
        return_std: Literal[False] = ...,
        impossible: str = ...,
    ) -> pd.DataFrame: ...

    @overload
    def predict_proba(
        self,
        X: pd.DataFrame,
        variables: Iterable[Hashable],
        *,
        do: Observations | None = ...,
        return_std: Literal[True],
        impossible: str = ...,
    ) -> tuple[pd.DataFrame, pd.DataFrame]: ...

    @overload
    def predict_proba(
        self,
        X: pd.DataFrame,
        variables: Iterable[Hashable],
        *,
        do: Observations | None = ...,
        return_std: bool,
        impossible: str = ...,
    ) -> pd.DataFrame | tuple[pd.DataFrame, pd.DataFrame]: ...

    def predict_proba(
        self,
        X: pd.DataFrame,
        variables: Iterable[Hashable],
        *,
        do: Observations | None = None,
        return_std: bool = False,
        impossible: str = "raise",
    ) -> pd.DataFrame | tuple[pd.DataFrame, pd.DataFrame]:
        """Return the marginals of `variables` for each row of evidence. NaN means unobserved.

        The columns are named ``variable_state``, and `attrs["exact"]` says whether every row is
        exact. The limits hold for each distinct row. What was fitted plays no part.

        Parameters
        ----------
        X : DataFrame
            A row of evidence each, with a column for each variable that may be observed.
        variables : list
            The variables that are asked for.
        do : dict, optional
            Interventions, as in `fit`, for all rows.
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
        >>> import pandas as pd
        >>> from pgmpy.factors.discrete import TabularCPD
        >>> from pgmpy.models import DiscreteBayesianNetwork
        >>> from ccinfer import CollapsedCompilationInference
        >>> model = DiscreteBayesianNetwork([("rain", "wet")])
        >>> model.add_cpds(TabularCPD("rain", 2, [[0.8], [0.2]]))
        >>> model.add_cpds(TabularCPD("wet", 2, [[0.9, 0.1], [0.1, 0.9]], ["rain"], [2]))
        >>> rows = pd.DataFrame({"wet": [0, 1]})
        >>> CollapsedCompilationInference(model).predict_proba(rows, ["rain"]).round(2)
           rain_0  rain_1
        0    0.97    0.03
        1    0.31    0.69
        """
        variables = reusable(variables)
        X = as_frame(X)
        network = self._network(variables, X, do)
        given = Evidence().updated(network, None, None, do, self._settings.numbers)
        network = network.intervened(given.interventions)
        wanted = read_variables(network, variables)
        context = self._context(network, self._limits(show_progress=True))
        posteriors, errors = rows.posteriors_of(context, X, wanted, impossible)
        return (posteriors, errors) if return_std else posteriors

    @overload
    def log_likelihood(self, X: pd.DataFrame, *, return_std: Literal[False] = ...) -> pd.Series: ...

    @overload
    def log_likelihood(
        self, X: pd.DataFrame, *, return_std: Literal[True]
    ) -> tuple[pd.Series, pd.Series]: ...

    @overload
    def log_likelihood(
        self, X: pd.DataFrame, *, return_std: bool
    ) -> pd.Series | tuple[pd.Series, pd.Series]: ...

    def log_likelihood(
        self, X: pd.DataFrame, *, return_std: bool = False
    ) -> pd.Series | tuple[pd.Series, pd.Series]:
        """Return the log probability of each row of evidence, or minus infinity if impossible.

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
        >>> import pandas as pd
        >>> from pgmpy.factors.discrete import TabularCPD
        >>> from pgmpy.models import DiscreteBayesianNetwork
        >>> from ccinfer import CollapsedCompilationInference
        >>> model = DiscreteBayesianNetwork([("rain", "wet")])
        >>> model.add_cpds(TabularCPD("rain", 2, [[0.8], [0.2]]))
        >>> model.add_cpds(TabularCPD("wet", 2, [[0.9, 0.1], [0.1, 0.9]], ["rain"], [2]))
        >>> rows = pd.DataFrame({"wet": [0, 1]})
        >>> CollapsedCompilationInference(model).log_likelihood(rows).round(2).tolist()
        [-0.3, -1.35]
        """
        X = as_frame(X)
        network = self._network(X)
        check_defined(network)
        context = self._context(network, self._limits(show_progress=True))
        logs, errors = rows.log_likelihoods_of(context, X)
        return (logs, errors) if return_std else logs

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
        >>> from pgmpy.factors.discrete import TabularCPD
        >>> from pgmpy.models import DiscreteBayesianNetwork
        >>> from ccinfer import CollapsedCompilationInference
        >>> model = DiscreteBayesianNetwork([("rain", "wet")])
        >>> model.add_cpds(TabularCPD("rain", 2, [[0.8], [0.2]]))
        >>> model.add_cpds(TabularCPD("wet", 2, [[0.9, 0.1], [0.1, 0.9]], ["rain"], [2]))
        >>> CollapsedCompilationInference(model).compile({"wet": 1}).log_partition().round(2)
        array([-1.35])
        """
        session = self._session
        with session.lock:
            network = session.network(self.model, evidence, do)
            given = self._evidence(network, evidence, None, do)
            limits = replace(self._limits(), verbose=False)
            new_rng = partial(make_rng, self.random_state)
            return CompiledModel(network, given, self._settings, limits, new_rng)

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
        >>> from pgmpy.factors.discrete import TabularCPD
        >>> from pgmpy.models import DiscreteBayesianNetwork
        >>> from ccinfer import CollapsedCompilationInference
        >>> model = DiscreteBayesianNetwork([("rain", "wet")])
        >>> model.add_cpds(TabularCPD("rain", 2, [[0.8], [0.2]]))
        >>> model.add_cpds(TabularCPD("wet", 2, [[0.9, 0.1], [0.1, 0.9]], ["rain"], [2]))
        >>> CollapsedCompilationInference(model).induced_graph(["wet", "rain"]).number_of_edges()
        1
        """
        order = list(elimination_order)
        return orders.induced_graph(self._network(order), order)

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
        >>> from pgmpy.factors.discrete import TabularCPD
        >>> from pgmpy.models import DiscreteBayesianNetwork
        >>> from ccinfer import CollapsedCompilationInference
        >>> model = DiscreteBayesianNetwork([("rain", "wet")])
        >>> model.add_cpds(TabularCPD("rain", 2, [[0.8], [0.2]]))
        >>> model.add_cpds(TabularCPD("wet", 2, [[0.9, 0.1], [0.1, 0.9]], ["rain"], [2]))
        >>> CollapsedCompilationInference(model).induced_width(["wet", "rain"])
        1
        """
        order = list(elimination_order)
        tree = orders.induced_tree(self._network(order), order)
        return max(map(len, tree.separators.values()))

    @property
    def marginals_(self) -> dict[Hashable, DiscreteFactor]:
        """The marginal of each variable that the stored estimate tracks.

        Each access makes new factors, so read it once before a loop over many variables.

        Examples
        --------
        >>> from pgmpy.factors.discrete import TabularCPD
        >>> from pgmpy.models import DiscreteBayesianNetwork
        >>> from ccinfer import CollapsedCompilationInference
        >>> model = DiscreteBayesianNetwork([("rain", "wet")])
        >>> model.add_cpds(TabularCPD("rain", 2, [[0.8], [0.2]]))
        >>> model.add_cpds(TabularCPD("wet", 2, [[0.9, 0.1], [0.1, 0.9]], ["rain"], [2]))
        >>> CollapsedCompilationInference(model).fit().marginals_["wet"].values.round(2)
        array([0.74, 0.26])
        """
        with self._session.lock:
            work = self._marginals
            return work.factors(work.problem.variables)

    @property
    def log_partition_(self) -> float:
        """The natural log of Z, which in a Bayesian network is the probability of the evidence.

        Examples
        --------
        >>> from pgmpy.factors.discrete import TabularCPD
        >>> from pgmpy.models import DiscreteBayesianNetwork
        >>> from ccinfer import CollapsedCompilationInference
        >>> model = DiscreteBayesianNetwork([("rain", "wet")])
        >>> model.add_cpds(TabularCPD("rain", 2, [[0.8], [0.2]]))
        >>> model.add_cpds(TabularCPD("wet", 2, [[0.9, 0.1], [0.1, 0.9]], ["rain"], [2]))
        >>> infer = CollapsedCompilationInference(model).fit(evidence={"wet": 1})
        >>> round(infer.log_partition_, 2)  # the log of 0.26
        -1.35
        """
        with self._session.lock:
            return results.work_with_total(self).log_total

    @property
    def log_partition_error_(self) -> float:
        """The standard error of `log_partition_`: zero when exact, infinite when unknown.

        Examples
        --------
        >>> from pgmpy.factors.discrete import TabularCPD
        >>> from pgmpy.models import DiscreteBayesianNetwork
        >>> from ccinfer import CollapsedCompilationInference
        >>> model = DiscreteBayesianNetwork([("rain", "wet")])
        >>> model.add_cpds(TabularCPD("rain", 2, [[0.8], [0.2]]))
        >>> model.add_cpds(TabularCPD("wet", 2, [[0.9, 0.1], [0.1, 0.9]], ["rain"], [2]))
        >>> CollapsedCompilationInference(model).fit(evidence={"wet": 1}).log_partition_error_
        0.0
        """
        with self._session.lock:
            return results.work_with_total(self).log_total_error

    @property
    def log_partition_bounds_(self) -> tuple[float, float]:
        """Certain lower and upper bounds on the true log Z. Either may be infinite.

        Examples
        --------
        >>> from pgmpy.factors.discrete import TabularCPD
        >>> from pgmpy.models import DiscreteBayesianNetwork
        >>> from ccinfer import CollapsedCompilationInference
        >>> model = DiscreteBayesianNetwork([("rain", "wet")])
        >>> model.add_cpds(TabularCPD("rain", 2, [[0.8], [0.2]]))
        >>> model.add_cpds(TabularCPD("wet", 2, [[0.9, 0.1], [0.1, 0.9]], ["rain"], [2]))
        >>> infer = CollapsedCompilationInference(model).fit(evidence={"wet": 1})
        >>> [round(bound, 2) for bound in infer.log_partition_bounds_]
        [-1.35, -1.35]
        """
        with self._session.lock:
            return results.work_with_total(self).log_bounds

    @property
    def log_probability_(self) -> float:
        """The log of the unnormalised mass of the states from `map_query`, with the evidence.

        It is NaN if the other variables cannot be summed out, even for those states alone.

        Examples
        --------
        >>> from pgmpy.factors.discrete import TabularCPD
        >>> from pgmpy.models import DiscreteBayesianNetwork
        >>> from ccinfer import CollapsedCompilationInference
        >>> model = DiscreteBayesianNetwork([("rain", "wet")])
        >>> model.add_cpds(TabularCPD("rain", 2, [[0.8], [0.2]]))
        >>> model.add_cpds(TabularCPD("wet", 2, [[0.9, 0.1], [0.1, 0.9]], ["rain"], [2]))
        >>> infer = CollapsedCompilationInference(model)
        >>> infer.map_query(evidence={"wet": 1})
        {'rain': 1}
        >>> round(infer.log_probability_, 2)  # the log of 0.2 * 0.9
        -1.71
        """
        with self._session.lock:
            return results.last_search(self).log_mass

    @property
    def log_probability_bounds_(self) -> tuple[float, float]:
        """Certain bounds on the best that any states could have. They meet once it is proven.

        Examples
        --------
        >>> from pgmpy.factors.discrete import TabularCPD
        >>> from pgmpy.models import DiscreteBayesianNetwork
        >>> from ccinfer import CollapsedCompilationInference
        >>> model = DiscreteBayesianNetwork([("rain", "wet")])
        >>> model.add_cpds(TabularCPD("rain", 2, [[0.8], [0.2]]))
        >>> model.add_cpds(TabularCPD("wet", 2, [[0.9, 0.1], [0.1, 0.9]], ["rain"], [2]))
        >>> infer = CollapsedCompilationInference(model)
        >>> infer.map_query(evidence={"wet": 1})
        {'rain': 1}
        >>> [round(bound, 2) for bound in infer.log_probability_bounds_]
        [-1.71, -1.71]
        """
        with self._session.lock:
            return results.last_search(self).log_bounds

    @property
    def is_exact_(self) -> bool:
        """Whether the stored estimate is the exact answer, up to rounding.

        Examples
        --------
        >>> from pgmpy.factors.discrete import TabularCPD
        >>> from pgmpy.models import DiscreteBayesianNetwork
        >>> from ccinfer import CollapsedCompilationInference
        >>> model = DiscreteBayesianNetwork([("rain", "wet")])
        >>> model.add_cpds(TabularCPD("rain", 2, [[0.8], [0.2]]))
        >>> model.add_cpds(TabularCPD("wet", 2, [[0.9, 0.1], [0.1, 0.9]], ["rain"], [2]))
        >>> CollapsedCompilationInference(model).fit().is_exact_
        True
        """
        return self._work.is_exact

    @property
    def method_(self) -> str:
        """What gave the stored answer, such as "exact" for dense tables, or "collapsed".

        Examples
        --------
        >>> from pgmpy.factors.discrete import TabularCPD
        >>> from pgmpy.models import DiscreteBayesianNetwork
        >>> from ccinfer import CollapsedCompilationInference
        >>> model = DiscreteBayesianNetwork([("rain", "wet")])
        >>> model.add_cpds(TabularCPD("rain", 2, [[0.8], [0.2]]))
        >>> model.add_cpds(TabularCPD("wet", 2, [[0.9, 0.1], [0.1, 0.9]], ["rain"], [2]))
        >>> CollapsedCompilationInference(model).fit().method_
        'exact'
        """
        with self._session.lock:
            return self._work.leading_method

    @property
    def n_samples_(self) -> int:
        """The samples drawn so far, rejected ones included. Zero if none was needed.

        Examples
        --------
        >>> from pgmpy.factors.discrete import TabularCPD
        >>> from pgmpy.models import DiscreteBayesianNetwork
        >>> from ccinfer import CollapsedCompilationInference
        >>> model = DiscreteBayesianNetwork([("rain", "wet")])
        >>> model.add_cpds(TabularCPD("rain", 2, [[0.8], [0.2]]))
        >>> model.add_cpds(TabularCPD("wet", 2, [[0.9, 0.1], [0.1, 0.9]], ["rain"], [2]))
        >>> CollapsedCompilationInference(model).fit().n_samples_
        0
        """
        return self._work.samples

    @property
    def effective_sample_size_(self) -> float:
        """How many independent samples the estimate is worth. Infinite when it is exact.

        Examples
        --------
        >>> from pgmpy.factors.discrete import TabularCPD
        >>> from pgmpy.models import DiscreteBayesianNetwork
        >>> from ccinfer import CollapsedCompilationInference
        >>> model = DiscreteBayesianNetwork([("rain", "wet")])
        >>> model.add_cpds(TabularCPD("rain", 2, [[0.8], [0.2]]))
        >>> model.add_cpds(TabularCPD("wet", 2, [[0.9, 0.1], [0.1, 0.9]], ["rain"], [2]))
        >>> CollapsedCompilationInference(model).fit().effective_sample_size_
        inf
        """
        with self._session.lock:
            return self._marginals.effective_sample_size

    @property
    def history_(self) -> list[dict[str, Any]]:
        """A record for each round of samples, thinned so that there are at most 500.

        Each is a dict of `n_samples`, `seconds`, `log_partition`, `log_partition_error`, `margin`
        (the widest half-width) and `marginals` (for a focus of up to 8 variables). A search has
        `log_probability`, its bounds, and their gap as `margin`.

        Examples
        --------
        >>> from pgmpy.factors.discrete import TabularCPD
        >>> from pgmpy.models import DiscreteBayesianNetwork
        >>> from ccinfer import CollapsedCompilationInference
        >>> model = DiscreteBayesianNetwork([("rain", "wet")])
        >>> model.add_cpds(TabularCPD("rain", 2, [[0.8], [0.2]]))
        >>> model.add_cpds(TabularCPD("wet", 2, [[0.9, 0.1], [0.1, 0.9]], ["rain"], [2]))
        >>> infer = CollapsedCompilationInference(model).fit(evidence={"wet": 1})
        >>> round(infer.history_[-1]["log_partition"], 2)
        -1.35
        """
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
        >>> import tempfile
        >>> from pgmpy.factors.discrete import TabularCPD
        >>> from pgmpy.models import DiscreteBayesianNetwork
        >>> from ccinfer import CollapsedCompilationInference
        >>> model = DiscreteBayesianNetwork([("rain", "wet")])
        >>> model.add_cpds(TabularCPD("rain", 2, [[0.8], [0.2]]))
        >>> model.add_cpds(TabularCPD("wet", 2, [[0.9, 0.1], [0.1, 0.9]], ["rain"], [2]))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     CollapsedCompilationInference(model).fit().save(f"{folder}/rain.ccinfer")
        """
        storage.save(self, path)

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
        >>> import tempfile
        >>> from pgmpy.factors.discrete import TabularCPD
        >>> from pgmpy.models import DiscreteBayesianNetwork
        >>> from ccinfer import CollapsedCompilationInference
        >>> model = DiscreteBayesianNetwork([("rain", "wet")])
        >>> model.add_cpds(TabularCPD("rain", 2, [[0.8], [0.2]]))
        >>> model.add_cpds(TabularCPD("wet", 2, [[0.9, 0.1], [0.1, 0.9]], ["rain"], [2]))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     CollapsedCompilationInference(model).fit().save(f"{folder}/rain.ccinfer")
        ...     loaded = CollapsedCompilationInference.load(f"{folder}/rain.ccinfer")
        >>> loaded.marginals_["wet"].values.round(2)
        array([0.74, 0.26])
        """
        return storage.load(cls, path)

    def __call__(self, model: Model) -> Inference:
        """Return an unfitted copy for `model`, which is what pgmpy's CausalInference expects."""
        parameters = self.get_params(deep=False) | {"model": model}
        return as_engine_for(inspect.currentframe(), type(self)(**parameters))
