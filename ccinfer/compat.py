"""pgmpy's other classes for exact inference, with its names, arguments and return types."""

from collections.abc import Hashable, Iterable
from functools import cached_property
from typing import Any, Literal, overload

from networkx.classes.reportviews import NodeView
from pgmpy.factors.discrete import DiscreteFactor
from pgmpy.inference import Inference
from pgmpy.models import DynamicBayesianNetwork, JunctionTree

from ccinfer.errors import UnsupportedModelError, warn
from ccinfer.estimator import CollapsedCompilationInference, Likelihoods, Model, Observations
from ccinfer.estimator.access import filter_with, lock_of, stored_marginals
from ccinfer.estimator.arguments import reusable
from ccinfer.model.conversion import to_network
from ccinfer.model.dynamic import is_template, slice_of
from ccinfer.planner.cliques import Cliques
from ccinfer.questions.filtering import Filtered
from ccinfer.support.arrays import Floats

__all__ = ["BeliefPropagation", "DBNInference"]

Marginals = dict[Hashable, DiscreteFactor]
StandardErrors = dict[Hashable, Floats]
Clique = tuple[Hashable, ...]


class BeliefPropagation(Inference):
    """Stands in for `pgmpy.inference.BeliefPropagation`.

    Queries go to a `CollapsedCompilationInference`, and need no junction tree. Asking for the
    cliques or the beliefs of a model whose tree does not fit raises a ValueError.

    Parameters
    ----------
    model : pgmpy model
        Any that `CollapsedCompilationInference` takes, except a DynamicBayesianNetwork.
    **parameters
        For the estimator, such as `time_limit` or `memory_limit`.

    Attributes
    ----------
    inference : CollapsedCompilationInference
        Tells whether the last answer was exact, and its intervals.
    junction_tree : JunctionTree
        Built when it is first read.
    clique_beliefs, sepset_beliefs : dict
        As from `get_clique_beliefs` and `get_sepset_beliefs`.

    Examples
    --------
    >>> from pgmpy.factors.discrete import TabularCPD
    >>> from pgmpy.models import DiscreteBayesianNetwork
    >>> from ccinfer.compat import BeliefPropagation
    >>> model = DiscreteBayesianNetwork([("rain", "wet")])
    >>> model.add_cpds(TabularCPD("rain", 2, [[0.8], [0.2]]))
    >>> model.add_cpds(TabularCPD("wet", 2, [[0.9, 0.1], [0.1, 0.9]], ["rain"], [2]))
    >>> BeliefPropagation(model).query(["wet"]).values.round(2)
    array([0.74, 0.26])
    """

    def __init__(self, model: Model, **parameters: Any) -> None:
        self.model = model
        self.inference = CollapsedCompilationInference(model, **parameters)
        if is_template(to_network(model)):
            raise UnsupportedModelError("A DynamicBayesianNetwork needs DBNInference.")
        self._maximize: bool | None = None  # None until it is calibrated

    def calibrate(self) -> None:
        """Make the beliefs the unnormalised marginals of the model as it is now.

        Examples
        --------
        >>> from pgmpy.factors.discrete import TabularCPD
        >>> from pgmpy.models import DiscreteBayesianNetwork
        >>> from ccinfer.compat import BeliefPropagation
        >>> model = DiscreteBayesianNetwork([("rain", "wet")])
        >>> model.add_cpds(TabularCPD("rain", 2, [[0.8], [0.2]]))
        >>> model.add_cpds(TabularCPD("wet", 2, [[0.9, 0.1], [0.1, 0.9]], ["rain"], [2]))
        >>> propagation = BeliefPropagation(model)
        >>> propagation.calibrate()
        >>> [belief] = propagation.get_clique_beliefs().values()
        >>> belief.marginalize(["rain"], inplace=False).values.round(2)
        array([0.74, 0.26])
        """
        self._calibrate(maximize=False)

    def max_calibrate(self) -> None:
        """Make the beliefs the max-marginals of the model as it is now.

        Examples
        --------
        >>> from pgmpy.factors.discrete import TabularCPD
        >>> from pgmpy.models import DiscreteBayesianNetwork
        >>> from ccinfer.compat import BeliefPropagation
        >>> model = DiscreteBayesianNetwork([("rain", "wet")])
        >>> model.add_cpds(TabularCPD("rain", 2, [[0.8], [0.2]]))
        >>> model.add_cpds(TabularCPD("wet", 2, [[0.9, 0.1], [0.1, 0.9]], ["rain"], [2]))
        >>> propagation = BeliefPropagation(model)
        >>> propagation.max_calibrate()
        >>> [belief] = propagation.get_clique_beliefs().values()
        >>> belief.maximize(["rain"], inplace=False).values.round(2)
        array([0.72, 0.18])
        """
        self._calibrate(maximize=True)

    def get_cliques(self) -> NodeView:
        """Return the cliques of the junction tree.

        Returns
        -------
        NodeView
            Each is a tuple of variables.

        Examples
        --------
        >>> from pgmpy.factors.discrete import TabularCPD
        >>> from pgmpy.models import DiscreteBayesianNetwork
        >>> from ccinfer.compat import BeliefPropagation
        >>> model = DiscreteBayesianNetwork([("rain", "wet")])
        >>> model.add_cpds(TabularCPD("rain", 2, [[0.8], [0.2]]))
        >>> model.add_cpds(TabularCPD("wet", 2, [[0.9, 0.1], [0.1, 0.9]], ["rain"], [2]))
        >>> [sorted(clique) for clique in BeliefPropagation(model).get_cliques()]
        [['rain', 'wet']]
        """
        return self.junction_tree.nodes()

    def get_clique_beliefs(self) -> dict[Clique, DiscreteFactor]:
        """Return the belief of each clique. There are none before a calibration.

        Returns
        -------
        dict
            A DiscreteFactor for each clique.

        Examples
        --------
        >>> from pgmpy.factors.discrete import TabularCPD
        >>> from pgmpy.models import DiscreteBayesianNetwork
        >>> from ccinfer.compat import BeliefPropagation
        >>> model = DiscreteBayesianNetwork([("rain", "wet")])
        >>> model.add_cpds(TabularCPD("rain", 2, [[0.8], [0.2]]))
        >>> model.add_cpds(TabularCPD("wet", 2, [[0.9, 0.1], [0.1, 0.9]], ["rain"], [2]))
        >>> propagation = BeliefPropagation(model)
        >>> propagation.calibrate()
        >>> [belief] = propagation.get_clique_beliefs().values()
        >>> round(float(belief.get_value(rain=1, wet=1)), 2)
        0.18
        """
        if self._maximize is None:
            return {}
        clique_beliefs, _ = self._cliques.beliefs(self._maximize)
        return clique_beliefs

    def get_sepset_beliefs(self) -> dict[frozenset[Clique], DiscreteFactor]:
        """Return the belief of each separator, by the frozenset of its two cliques.

        Returns
        -------
        dict
            A DiscreteFactor for each separator.

        Examples
        --------
        >>> from pgmpy.factors.discrete import DiscreteFactor
        >>> from pgmpy.models import DiscreteMarkovNetwork
        >>> from ccinfer.compat import BeliefPropagation
        >>> model = DiscreteMarkovNetwork([("a", "b"), ("b", "c")])
        >>> model.add_factors(*(DiscreteFactor(edge, [2, 2], [2, 1, 1, 2]) for edge in model.edges))
        >>> propagation = BeliefPropagation(model)
        >>> propagation.calibrate()
        >>> [belief] = propagation.get_sepset_beliefs().values()
        >>> belief.variables, belief.values.round(2)
        (['b'], array([9., 9.]))
        """
        if self._maximize is None:
            return {}
        _, sepset_beliefs = self._cliques.beliefs(self._maximize)
        return sepset_beliefs

    clique_beliefs = property(get_clique_beliefs)
    sepset_beliefs = property(get_sepset_beliefs)

    @property
    def junction_tree(self) -> JunctionTree:
        """The junction tree, or a forest if the model has unconnected parts.

        Examples
        --------
        >>> from pgmpy.factors.discrete import TabularCPD
        >>> from pgmpy.models import DiscreteBayesianNetwork
        >>> from ccinfer.compat import BeliefPropagation
        >>> model = DiscreteBayesianNetwork([("rain", "wet")])
        >>> model.add_cpds(TabularCPD("rain", 2, [[0.8], [0.2]]))
        >>> model.add_cpds(TabularCPD("wet", 2, [[0.9, 0.1], [0.1, 0.9]], ["rain"], [2]))
        >>> BeliefPropagation(model).junction_tree.number_of_nodes()
        1
        """
        return self._cliques.as_pgmpy

    def query(
        self,
        variables: Iterable[Hashable],
        evidence: Observations | None = None,
        virtual_evidence: Likelihoods | None = None,
        joint: bool = True,
        show_progress: bool = True,
    ) -> DiscreteFactor | Marginals:
        """Return the posterior of `variables`, or with `joint=False` each one's marginal.

        Parameters
        ----------
        variables : list
            The variables that are asked for.
        evidence : dict, optional
            The observed state of some variables.
        virtual_evidence : list of TabularCPD or DiscreteFactor, optional
            A likelihood for the states of one variable each.
        joint : bool, default=True
            If false, return a dict with each variable's marginal.
        show_progress : bool, default=True
            Show a progress bar if the call is long.

        Returns
        -------
        DiscreteFactor or dict
            The joint posterior, or each variable's marginal.

        Examples
        --------
        >>> from pgmpy.factors.discrete import TabularCPD
        >>> from pgmpy.models import DiscreteBayesianNetwork
        >>> from ccinfer.compat import BeliefPropagation
        >>> model = DiscreteBayesianNetwork([("rain", "wet")])
        >>> model.add_cpds(TabularCPD("rain", 2, [[0.8], [0.2]]))
        >>> model.add_cpds(TabularCPD("wet", 2, [[0.9, 0.1], [0.1, 0.9]], ["rain"], [2]))
        >>> BeliefPropagation(model).query(["rain"], evidence={"wet": 1}).values.round(2)
        array([0.31, 0.69])
        """
        with lock_of(self.inference):  # `predict` calls this from several threads
            posterior = self.inference.query(
                variables, evidence, virtual_evidence, joint=joint, show_progress=show_progress
            )
            _warn_if_estimate(self.inference.is_exact_)
        return posterior

    def map_query(
        self,
        variables: Iterable[Hashable] | None = None,
        evidence: Observations | None = None,
        virtual_evidence: Likelihoods | None = None,
        show_progress: bool = True,
    ) -> dict[Hashable, Hashable]:
        """Return the jointly most probable states of `variables`, or of all unobserved ones.

        Parameters
        ----------
        variables : list, optional
            The variables that are asked for.
        evidence : dict, optional
            The observed state of some variables.
        virtual_evidence : list of TabularCPD or DiscreteFactor, optional
            A likelihood for the states of one variable each.
        show_progress : bool, default=True
            Show a progress bar if the call is long.

        Returns
        -------
        dict
            The state of each variable.

        Examples
        --------
        >>> from pgmpy.factors.discrete import TabularCPD
        >>> from pgmpy.models import DiscreteBayesianNetwork
        >>> from ccinfer.compat import BeliefPropagation
        >>> model = DiscreteBayesianNetwork([("rain", "wet")])
        >>> model.add_cpds(TabularCPD("rain", 2, [[0.8], [0.2]]))
        >>> model.add_cpds(TabularCPD("wet", 2, [[0.9, 0.1], [0.1, 0.9]], ["rain"], [2]))
        >>> BeliefPropagation(model).map_query(evidence={"wet": 1})
        {'rain': 1}
        """
        return self.inference.map_query(
            variables, evidence, virtual_evidence, show_progress=show_progress
        )

    @cached_property
    def _cliques(self) -> Cliques:
        return Cliques(to_network(self.model), self.inference.memory_limit)

    def _calibrate(self, *, maximize: bool) -> None:
        """Only note which beliefs are wanted, so that a model too large for them can be queried."""
        if "_cliques" in vars(self) and not self._cliques.source.equals(to_network(self.model)):
            del self._cliques
        _ = self._cliques  # which captures the model as it is now
        self._maximize = maximize


class DBNInference(Inference):
    """Stands in for `pgmpy.inference.DBNInference`. Variables are pairs (name, slice).

    Parameters
    ----------
    model : DynamicBayesianNetwork
        It is unrolled as far as each call needs, and never changed.
    **parameters
        For the estimator, such as `time_limit` or `memory_limit`.

    Attributes
    ----------
    inference : CollapsedCompilationInference
        After smoothing, tells whether the answer was exact, and its intervals.

    Examples
    --------
    >>> from pgmpy.factors.discrete import TabularCPD
    >>> from pgmpy.models import DynamicBayesianNetwork
    >>> from ccinfer.compat import DBNInference
    >>> model = DynamicBayesianNetwork([(("rain", 0), ("rain", 1))])
    >>> model.add_cpds(TabularCPD(("rain", 0), 2, [[0.5], [0.5]]))
    >>> model.add_cpds(TabularCPD(("rain", 1), 2, [[0.9, 0.3], [0.1, 0.7]], [("rain", 0)], [2]))
    >>> marginals = DBNInference(model).query([("rain", 2)], {("rain", 0): 1})
    >>> marginals["rain", 2].values.round(3)
    array([0.48, 0.52])
    """

    def __init__(self, model: DynamicBayesianNetwork, **parameters: Any) -> None:
        if not isinstance(model, DynamicBayesianNetwork):
            raise UnsupportedModelError(
                f"The model must be a DynamicBayesianNetwork, not {type(model).__name__}."
            )
        to_network(model)  # to refuse a bad one now, as pgmpy does
        self.model = model
        self.inference = CollapsedCompilationInference(model, **parameters)

    @overload
    def forward_inference(
        self,
        variables: Iterable[Hashable],
        evidence: Observations | None = ...,
        args: None = ...,
        *,
        return_std: Literal[False] = ...,
        virtual_evidence: Likelihoods | None = ...,
    ) -> Marginals: ...

    @overload
    def forward_inference(
        self,
        variables: Iterable[Hashable],
        evidence: Observations | None = ...,
        args: None = ...,
        *,
        return_std: Literal[True],
        virtual_evidence: Likelihoods | None = ...,
    ) -> tuple[Marginals, StandardErrors]: ...

    @overload
    def forward_inference(
        self,
        variables: Iterable[Hashable],
        evidence: Observations | None = ...,
        args: None = ...,
        *,
        return_std: bool,
        virtual_evidence: Likelihoods | None = ...,
    ) -> Marginals | tuple[Marginals, StandardErrors]: ...

    def forward_inference(
        self,
        variables: Iterable[Hashable],
        evidence: Observations | None = None,
        args: None = None,
        *,
        return_std: bool = False,
        virtual_evidence: Likelihoods | None = None,
    ) -> Marginals | tuple[Marginals, StandardErrors]:
        """Filter: return each variable's marginal, given the evidence up to its own slice.

        Parameters
        ----------
        variables : list
            The variables that are asked for.
        evidence : dict, optional
            The observed state of some variables.
        args : None
            pgmpy's option to return its own potentials, which is not supported.
        return_std : bool, default=False
            If true, also return a dict with the standard errors of each variable.
        virtual_evidence : list of TabularCPD or DiscreteFactor, optional
            A likelihood for the states of one variable each.

        Returns
        -------
        dict or tuple
            A DiscreteFactor for each variable, and with `return_std` the errors too.

        Examples
        --------
        >>> from pgmpy.factors.discrete import TabularCPD
        >>> from pgmpy.models import DynamicBayesianNetwork
        >>> from ccinfer.compat import DBNInference
        >>> model = DynamicBayesianNetwork([(("rain", 0), ("rain", 1))])
        >>> model.add_cpds(TabularCPD(("rain", 0), 2, [[0.5], [0.5]]))
        >>> model.add_cpds(TabularCPD(("rain", 1), 2, [[0.9, 0.3], [0.1, 0.7]], [("rain", 0)], [2]))
        >>> marginals = DBNInference(model).forward_inference([("rain", 2)], {("rain", 0): 1})
        >>> marginals["rain", 2].values.round(3)
        array([0.48, 0.52])
        """
        if args is not None:
            raise ValueError(
                f"args={args!r} asks for pgmpy's own potentials, which ccinfer does not have."
            )
        names = list(variables)
        virtual_evidence = reusable(virtual_evidence)
        filtered = filter_with(self.inference, names, evidence, virtual_evidence)
        if filtered is None:
            filtered = self._filter_one_slice(names, evidence, virtual_evidence)
        if return_std:
            return filtered.marginals, filtered.errors
        if not filtered.is_exact:
            warn("This answer is an estimate. return_std=True gives its errors.")
        return filtered.marginals

    def backward_inference(
        self,
        variables: Iterable[Hashable],
        evidence: Observations | None = None,
        *,
        virtual_evidence: Likelihoods | None = None,
    ) -> Marginals:
        """Smooth: return each variable's marginal, given all of the evidence.

        Parameters
        ----------
        variables : list
            The variables that are asked for.
        evidence : dict, optional
            The observed state of some variables.
        virtual_evidence : list of TabularCPD or DiscreteFactor, optional
            A likelihood for the states of one variable each.

        Returns
        -------
        dict
            A DiscreteFactor for each variable.

        Examples
        --------
        >>> from pgmpy.factors.discrete import TabularCPD
        >>> from pgmpy.models import DynamicBayesianNetwork
        >>> from ccinfer.compat import DBNInference
        >>> model = DynamicBayesianNetwork([(("rain", 0), ("rain", 1))])
        >>> model.add_cpds(TabularCPD(("rain", 0), 2, [[0.5], [0.5]]))
        >>> model.add_cpds(TabularCPD(("rain", 1), 2, [[0.9, 0.3], [0.1, 0.7]], [("rain", 0)], [2]))
        >>> marginals = DBNInference(model).backward_inference([("rain", 0)], {("rain", 1): 1})
        >>> marginals["rain", 0].values.round(3)
        array([0.125, 0.875])
        """
        posterior = self.inference.query(variables, evidence, virtual_evidence, joint=False)
        _warn_if_estimate(self.inference.is_exact_)
        return posterior

    def query(
        self,
        variables: Iterable[Hashable],
        evidence: Observations | None = None,
        args: str = "exact",
        *,
        virtual_evidence: Likelihoods | None = None,
    ) -> Marginals:
        """The same as `backward_inference`.

        Parameters
        ----------
        variables : list
            The variables that are asked for.
        evidence : dict, optional
            The observed state of some variables.
        args : str, default="exact"
            As in pgmpy. No other value is supported.
        virtual_evidence : list of TabularCPD or DiscreteFactor, optional
            A likelihood for the states of one variable each.

        Returns
        -------
        dict
            A DiscreteFactor for each variable.

        Examples
        --------
        >>> from pgmpy.factors.discrete import TabularCPD
        >>> from pgmpy.models import DynamicBayesianNetwork
        >>> from ccinfer.compat import DBNInference
        >>> model = DynamicBayesianNetwork([(("rain", 0), ("rain", 1))])
        >>> model.add_cpds(TabularCPD(("rain", 0), 2, [[0.5], [0.5]]))
        >>> model.add_cpds(TabularCPD(("rain", 1), 2, [[0.9, 0.3], [0.1, 0.7]], [("rain", 0)], [2]))
        >>> marginals = DBNInference(model).query([("rain", 0)], {("rain", 1): 1})
        >>> marginals["rain", 0].values.round(3)
        array([0.125, 0.875])
        """
        if args != "exact":
            raise ValueError(f"args must be 'exact', not {args!r}.")
        return self.backward_inference(variables, evidence, virtual_evidence=virtual_evidence)

    def _filter_one_slice(
        self,
        names: list[Hashable],
        evidence: Observations | None,
        virtual_evidence: Likelihoods | None,
    ) -> Filtered:
        """Filter variables of one slice by an ordinary query, without the later evidence."""
        time = slice_of(names[0])
        past = {name: state for name, state in (evidence or {}).items() if slice_of(name) <= time}
        past_likelihoods = [
            factor for factor in virtual_evidence or () if slice_of(factor.variables[0]) <= time
        ]
        with lock_of(self.inference):
            self.inference.query(names, past, past_likelihoods, joint=False)
            work = stored_marginals(self.inference)
            return Filtered.of([work], [work.problem.network.number(name) for name in names])


def _warn_if_estimate(is_exact: bool) -> None:
    """Warn, because code that was written for pgmpy takes every answer to be exact."""
    if not is_exact:
        warn("This answer is an estimate. `inference.confidence_interval` gives its error.")
