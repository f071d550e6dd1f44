"""pgmpy's other classes for exact inference, with its names, arguments and return types."""

from collections.abc import Hashable, Iterable, Iterator
from functools import cached_property
from typing import Any

from pgmpy.factors.discrete import DiscreteFactor
from pgmpy.inference import Inference
from pgmpy.models import DynamicBayesianNetwork

from ccinfer.errors import UnsupportedModelError, warn
from ccinfer.estimator import CollapsedCompilationInference, Likelihoods, Observations
from ccinfer.estimator.access import filter_with, lock_of, stored_marginals
from ccinfer.model.conversion import to_network
from ccinfer.model.dynamic import is_template, slice_of
from ccinfer.planner.cliques import Cliques
from ccinfer.questions.filtering import Filtered

__all__ = ["BeliefPropagation", "DBNInference"]

Marginals = dict[Hashable, DiscreteFactor]


class BeliefPropagation(Inference):
    """Stands in for `pgmpy.inference.BeliefPropagation`.

    Queries go to a `CollapsedCompilationInference`, and need no junction tree. Asking for the
    cliques or the beliefs of a model whose tree does not fit raises a ValueError.

    Parameters
    ----------
    model : pgmpy model
    **parameters
        For the estimator, such as `time_limit` or `memory_limit`.

    Attributes
    ----------
    inference : CollapsedCompilationInference
        Tells whether the last answer was exact, and its intervals.

    Examples
    --------
    >>> BeliefPropagation(example_inference().model).query(["wet"]).values.round(2)
    array([0.74, 0.26])
    """

    def __init__(self, model: Any, **parameters: Any) -> None:
        self.model = model
        self.inference = CollapsedCompilationInference(model, **parameters)
        if is_template(to_network(model)):
            raise UnsupportedModelError("A DynamicBayesianNetwork needs DBNInference.")
        self._maximize: bool | None = None

    def calibrate(self) -> None:
        """Make the beliefs the unnormalised marginals of the model as it is now."""
        self._calibrate(maximize=False)

    def max_calibrate(self) -> None:
        """Make the beliefs the max-marginals of the model as it is now."""
        self._calibrate(maximize=True)

    def get_cliques(self) -> Any:
        """Return the cliques of the junction tree.

        Returns
        -------
        NodeView
            Each is a tuple of variables.
        """
        return self.junction_tree.nodes()

    def get_clique_beliefs(self) -> dict[Any, DiscreteFactor]:
        """Return the belief of each clique. There are none before a calibration.

        Returns
        -------
        dict
            A DiscreteFactor for each clique.
        """
        return {} if self._maximize is None else self._cliques.beliefs(self._maximize)[0]

    def get_sepset_beliefs(self) -> dict[Any, DiscreteFactor]:
        """Return the belief of each separator, by the frozenset of its two cliques.

        Returns
        -------
        dict
            A DiscreteFactor for each separator.
        """
        return {} if self._maximize is None else self._cliques.beliefs(self._maximize)[1]

    clique_beliefs = property(get_clique_beliefs)
    sepset_beliefs = property(get_sepset_beliefs)

    @property
    def junction_tree(self) -> Any:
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
        """
        with lock_of(self.inference):  # `predict` calls this from several threads
            found = self.inference.query(
                variables, evidence, virtual_evidence, joint=joint, show_progress=show_progress
            )
            _warn_if_estimate(self.inference.is_exact_)
        return found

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
        variables : list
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
        """
        return self.inference.map_query(
            variables, evidence, virtual_evidence, show_progress=show_progress
        )

    @cached_property
    def _cliques(self) -> Cliques:
        return Cliques(to_network(self.model), self.inference.memory_limit)

    def _calibrate(self, *, maximize: bool) -> None:
        """The work waits until beliefs are read, so that a model too large for them can go on."""
        if "_cliques" in vars(self) and not self._cliques.source.equals(to_network(self.model)):
            del self._cliques
        self._maximize, _ = maximize, self._cliques


class DBNInference(Inference):
    """Stands in for `pgmpy.inference.DBNInference`. Variables are pairs (name, slice).

    Parameters
    ----------
    model : DynamicBayesianNetwork
    **parameters
        For the estimator, such as `time_limit` or `memory_limit`.

    Attributes
    ----------
    inference : CollapsedCompilationInference
    """

    def __init__(self, model: Any, **parameters: Any) -> None:
        if not isinstance(model, DynamicBayesianNetwork):
            raise UnsupportedModelError(
                f"The model must be a DynamicBayesianNetwork, not {type(model).__name__}."
            )
        to_network(model)  # to refuse a bad one now, as pgmpy does
        self.model = model
        self.inference = CollapsedCompilationInference(model, **parameters)

    def forward_inference(
        self,
        variables: Iterable[Hashable],
        evidence: Observations | None = None,
        args: None = None,
        *,
        return_std: bool = False,
        virtual_evidence: Likelihoods | None = None,
    ) -> Any:
        """Filter: return each variable's marginal, given the evidence up to its own slice.

        With `return_std`, also return a dict with the standard errors of each.

        Parameters
        ----------
        variables : list
            The variables that are asked for.
        evidence : dict, optional
            The observed state of some variables.
        args : str, default="exact"
            As in pgmpy.
        return_std : bool, default=False
            If true, also return the standard errors.
        virtual_evidence : list of TabularCPD or DiscreteFactor, optional
            A likelihood for the states of one variable each.

        Returns
        -------
        dict or tuple
            A DiscreteFactor for each variable, and with `return_std` the errors too.
        """
        if args is not None:
            raise ValueError(
                f"args={args!r} asks for pgmpy's own potentials, which ccinfer does not have."
            )
        names = list(variables)
        unsure = (
            list(virtual_evidence) if isinstance(virtual_evidence, Iterator) else virtual_evidence
        )
        found = filter_with(self.inference, names, evidence, unsure)
        found = found or self._one_slice(names, evidence, unsure)
        if not (found.is_exact or return_std):
            warn("This answer is an estimate. return_std=True gives its errors.")
        return (found.marginals, found.errors) if return_std else found.marginals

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
        """
        found = self.inference.query(variables, evidence, virtual_evidence, joint=False)
        _warn_if_estimate(self.inference.is_exact_)
        return found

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
            As in pgmpy.
        virtual_evidence : list of TabularCPD or DiscreteFactor, optional
            A likelihood for the states of one variable each.

        Returns
        -------
        dict
            A DiscreteFactor for each variable.
        """
        if args != "exact":
            raise ValueError(f"args must be 'exact', not {args!r}.")
        return self.backward_inference(variables, evidence, virtual_evidence=virtual_evidence)

    def _one_slice(
        self, names: list[Hashable], evidence: Observations | None, unsure: Likelihoods | None
    ) -> Filtered:
        time = slice_of(names[0])
        past = {name: state for name, state in (evidence or {}).items() if slice_of(name) <= time}
        with lock_of(self.inference):
            so_far = [factor for factor in unsure or () if slice_of(factor.variables[0]) <= time]
            self.inference.query(names, past, so_far, joint=False)
            work = stored_marginals(self.inference)
            return Filtered.of([work], list(map(work.problem.network.number, names)))


def _warn_if_estimate(is_exact: bool) -> None:
    """Code that was written for pgmpy would never think to ask."""
    if not is_exact:
        warn("This answer is an estimate. `inference.confidence_interval` gives its error.")
