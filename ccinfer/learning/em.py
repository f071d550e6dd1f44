"""Expectation-maximisation (Lauritzen, 1995)."""

import math
import sys
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from ccinfer.engine.settings import is_positive
from ccinfer.errors import warn
from ccinfer.estimator import CollapsedCompilationInference
from ccinfer.learning.counts import Counter
from ccinfer.learning.start import as_model, starting_network
from ccinfer.methods.parameters import make_rng
from ccinfer.model.cells import as_frame
from ccinfer.model.graph import Factor, FactorGraph
from ccinfer.model.network import Network, spelt
from ccinfer.support.arrays import Floats, log

_DELAY_SECONDS = 1.0


def learn_parameters(
    model: Any,
    X: pd.DataFrame,
    max_iter: int = 100,
    tol: float = 1e-6,
    pseudo_counts: float = 1.0,
    sample_weight: Any = None,
    inference: CollapsedCompilationInference | None = None,
    random_state: Any = None,
) -> Any:
    """Learn the CPDs of a Bayesian network by EM, and return them in a new model.

    Parameters
    ----------
    model : DiscreteBayesianNetwork, NaiveBayes or DAG
        Learning starts from the CPDs that it has. Other variables take their states from X.
        One that is never observed needs a CPD, or ``model.nodes[name]["cardinality"]``.
    X : DataFrame
        A column for each observed variable. NaN is a gap, and a list or set is "one of these".
    max_iter : int, default=100
    tol : float, default=1e-6
        Stop once a step gains less than this, in log-likelihood per row with the prior included.
    pseudo_counts : float, default=1.0
        Added to each cell of each CPD.
    sample_weight : array of shape (n_rows,), optional
    inference : CollapsedCompilationInference, optional
        An unfitted estimator, whose limits hold for each row if no circuit fits the network.
    random_state : int, Generator or RandomState, optional
        For the first guess around hidden variables, and for any estimates.

    Examples
    --------
    >>> from pgmpy.models import DiscreteBayesianNetwork
    >>> rows = pd.DataFrame({"rain": [0, 0, 1, 1], "wet": [0, None, 1, 1]})
    >>> learned = learn_parameters(DiscreteBayesianNetwork([("rain", "wet")]), rows)
    >>> learned.get_cpds("wet").values.round(2)
    array([[0.67, 0.25],
           [0.33, 0.75]])
    """
    rng, X = make_rng(random_state), as_frame(X)
    learner = Learner(starting_network(model, X, rng), max_iter, tol, pseudo_counts)
    return as_model(learner.taught(X, sample_weight, inference, rng).network, model)


@dataclass(frozen=True)
class Learner:
    network: Network
    max_iter: int = 100
    tol: float = 1e-6
    pseudo_counts: float = 1.0
    counts: Sequence[Floats] = ()
    """The expected counts of earlier rows, which later ones add to."""

    def __post_init__(self) -> None:
        if not is_positive(self.max_iter, Integral):
            raise ValueError(f"max_iter must be a positive integer, not {self.max_iter!r}.")
        for name, value in (("tol", self.tol), ("pseudo_counts", self.pseudo_counts)):
            if not isinstance(value, Real) or not 0 <= float(value) < math.inf:
                raise ValueError(
                    f"{name} must be a finite number that is not negative, not {value!r}."
                )

    def widened(self, new_states: Mapping[int, Sequence[Hashable]]) -> "Learner":
        """Make room for states that the earlier rows did not have."""
        record, counts = self.network.record, []
        states = [[*own, *new_states.get(v, ())] for v, own in enumerate(record.states)]
        for factor, table in zip(self.network.graph.factors, self.counts, strict=True):
            counts.append(np.pad(table, [(0, len(new_states.get(v, ()))) for v in factor.scope]))
        network = replace(self.network, record=replace(record, states=states))
        network = _maximized(network, [table + self.pseudo_counts for table in counts])
        return replace(self, network=network, counts=counts)

    def taught(
        self, X: pd.DataFrame, sample_weight: Any, inference: Any, rng: np.random.Generator
    ) -> "Learner":
        infer, weights = _estimator(inference, rng), read_weights(sample_weight, X)
        network, limits = self.network, infer._limits(show_progress=True)
        counter = Counter(network, X, weights, infer._settings, limits.seconds, infer._answer_alone)
        earlier = self.counts or [np.zeros(f.log_values.shape) for f in network.graph.factors]
        prior = [table + self.pseudo_counts for table in earlier]
        last, gain, is_exact = -math.inf, math.inf, True
        for _ in (bar := _steps(self.max_iter, limits.show_progress)):
            found = counter.count(network)
            if is_exact and not (is_exact := found.is_exact):
                warn("No circuit fits this network, so the expected counts are estimates.")
            score = (found.log_likelihood + _log_prior(network, prior)) / weights.sum()
            gain, last = score - last if last > -math.inf else math.inf, score
            network = _maximized(network, list(map(np.add, found.tables, prior)))
            bar.set_postfix_str(f"log-likelihood {found.log_likelihood / weights.sum():.6g} a row")
            if counter.is_complete or gain < self.tol:
                break
        else:
            warn(f"Learning has not converged in max_iter={self.max_iter} steps. Raise it or tol.")
        bar.close()
        return replace(self, network=network, counts=list(map(np.add, found.tables, earlier)))


def _maximized(network: Network, counts: Sequence[Floats]) -> Network:
    """A column that nothing counts towards is uniform, as in pgmpy."""
    factors, tables = [], []
    for variable, (old, table) in enumerate(zip(network.graph.factors, counts, strict=True)):
        axis, family = old.scope.index(variable), network.record.tables[variable][0]
        table = table + (table.sum(axis, keepdims=True) == 0)
        table /= table.sum(axis, keepdims=True)
        factors.append(Factor(old.scope, log(table)))
        tables.append((family, table.transpose(list(map(old.scope.index, family)))))
    graph = FactorGraph(dict(enumerate(map(len, network.states))), factors)
    return replace(network, record=replace(network.record, tables=tables), graph=graph)


def _log_prior(network: Network, prior: Sequence[Floats]) -> float:
    pairs = zip(network.graph.factors, prior, strict=True)
    return math.fsum(table[table > 0] @ factor.log_values[table > 0] for factor, table in pairs)


def _steps(count: int, shown: bool) -> Any:
    return tqdm(
        range(count), "EM", leave=False, file=sys.stderr, disable=not shown, delay=_DELAY_SECONDS
    )


def _estimator(inference: Any, rng: np.random.Generator) -> CollapsedCompilationInference:
    if not isinstance(inference, CollapsedCompilationInference | None):
        raise ValueError(f"inference must be a CollapsedCompilationInference, not {inference!r}.")
    parameters = {} if inference is None else inference.get_params(deep=False)
    seed = rng if parameters.get("random_state") is None else make_rng(parameters["random_state"])
    return CollapsedCompilationInference(**parameters | {"model": None, "random_state": seed})


def read_weights(sample_weight: Any, X: pd.DataFrame) -> Floats:
    if not len(X):
        raise ValueError("X has no rows to learn from.")
    weights = np.ones(len(X)) if sample_weight is None else np.asarray(sample_weight, dtype=float)
    if weights.shape != (len(X),):
        raise ValueError(f"sample_weight must have the shape {(len(X),)}, not {weights.shape}.")
    if len(bad := np.flatnonzero(~(weights >= 0) | np.isinf(weights))):
        raise ValueError(
            f"The sample_weight of row {spelt(X.index[bad[0]])} is {weights[bad[0]]}. "
            "It must be finite, and not negative."
        )
    if not weights.any():
        raise ValueError("Every sample_weight is zero, so there is nothing to learn from.")
    return weights
