"""Learn CPDs by expectation-maximisation, with a Dirichlet prior (Lauritzen, 1995)."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pgmpy.models import DiscreteBayesianNetwork, DynamicBayesianNetwork

from ccinfer.engine.errand import Progress, Turns
from ccinfer.engine.settings import is_positive
from ccinfer.errors import warn
from ccinfer.estimator import CollapsedCompilationInference, Seed
from ccinfer.estimator.access import context_of
from ccinfer.learning.counts import Counter
from ccinfer.learning.drift import Drift
from ccinfer.learning.parameters import Parameters, Tables
from ccinfer.learning.sequences import SequenceCounter, as_sequences
from ccinfer.learning.start import InitialNetwork, Structure, as_model
from ccinfer.methods.parameters import make_rng
from ccinfer.model.cells import as_frame, read_rows
from ccinfer.model.dynamic import is_template, slices_for, unroll
from ccinfer.model.network import Network
from ccinfer.model.spelling import listed, spelt
from ccinfer.support.arrays import Booleans, Floats


def learn_parameters(
    model: Structure,
    X: pd.DataFrame | Sequence[pd.DataFrame],
    max_iter: int = 100,
    tol: float = 1e-6,
    pseudo_counts: float = 1.0,
    sample_weight: ArrayLike | None = None,
    inference: CollapsedCompilationInference | None = None,
    random_state: Seed = None,
    *,
    fixed: Iterable[Hashable] = (),
    prior_rows: float = 0,
) -> DiscreteBayesianNetwork | DynamicBayesianNetwork:
    """Learn the CPDs of a Bayesian network by EM, and return them in a new model.

    Parameters
    ----------
    model : DiscreteBayesianNetwork, NaiveBayes, DynamicBayesianNetwork or DAG
        Learning starts from the CPDs that it has. Other variables take their states from X.
        One that is never observed needs a CPD, or ``model.nodes[name]["cardinality"]``.
    X : DataFrame, or list of DataFrames
        A column for each observed variable. NaN is a gap, and a list or set is "one of these".
        For a dynamic network a row is one sequence, and the columns are pairs (name, slice).
        Or else each sequence is a frame of its own, with a row for each slice. A sequence ends at
        its last observation.
    max_iter : int, default=100
        The most steps of EM.
    tol : float, default=1e-6
        Stop once a step gains less than this, in log-likelihood per row with the prior included.
    pseudo_counts : float, default=1.0
        Added to each cell of each CPD, with a warning if the model had a zero there.
    sample_weight : array of shape (n_rows,), optional
        How many rows each one counts as.
    inference : CollapsedCompilationInference, optional
        An unfitted estimator, for its `n_jobs`, and for limits on each row in each step.
    random_state : int, Generator or RandomState, optional
        For the initial CPDs around hidden variables, and for any estimates.
    fixed : list, optional
        Variables whose CPDs stay as given. In a dynamic network, a bare name means every slice.
    prior_rows : float, default=0
        Each column of a CPD that the model has counts as this many rows of data.

    Returns
    -------
    pgmpy model
        A new one, with the learned CPDs.

    Examples
    --------
    >>> import pandas as pd
    >>> from pgmpy.models import DiscreteBayesianNetwork
    >>> from ccinfer import learn_parameters
    >>> rows = pd.DataFrame({"rain": [0, 0, 1, 1], "wet": [0, None, 1, 1]})
    >>> learned = learn_parameters(DiscreteBayesianNetwork([("rain", "wet")]), rows)
    >>> learned.get_cpds("wet").values.round(2)
    array([[0.67, 0.25],
           [0.33, 0.75]])
    """
    rng = make_rng(random_state)
    frame = as_sequences(X) if isinstance(model, DynamicBayesianNetwork) else as_frame(X)
    learner = Learner.initial(model, frame, rng, fixed, prior_rows)
    learner = replace(learner, max_iter=max_iter, tol=tol, pseudo_counts=pseudo_counts)
    learner = learner.trained(frame, sample_weight, inference, rng)
    return as_model(learner.network, model)


@dataclass(frozen=True)
class Learner:
    """The state of learning between two sets of rows. Its methods return a new state."""

    network: Network
    parameters: Parameters
    counts: Tables
    """The expected counts of earlier rows, which later ones add to."""
    zeros: Mapping[int, Booleans]
    """Where the model's own CPDs were zero, for those that no warning has named yet."""
    max_iter: int = 100
    tol: float = 1e-6
    pseudo_counts: float = 1.0

    def __post_init__(self) -> None:
        if not is_positive(self.max_iter, Integral):
            raise ValueError(f"max_iter must be a positive integer, not {self.max_iter!r}.")
        _check_non_negative("tol", self.tol)
        _check_non_negative("pseudo_counts", self.pseudo_counts)

    @classmethod
    def initial(
        cls,
        model: Structure,
        X: pd.DataFrame,
        rng: np.random.Generator,
        fixed: Iterable[Hashable] = (),
        prior_rows: float = 0,
    ) -> "Learner":
        """Return the state before any row is counted. X supplies states that the model lacks."""
        _check_non_negative("prior_rows", prior_rows)
        start = InitialNetwork(model, X, rng)
        parameters = Parameters(start.network, start.read_fixed(fixed))
        tables = parameters.tables(start.network)
        counts = {}
        for variable, table in tables.items():
            rows = prior_rows if variable in start.with_cpd else 0
            counts[variable] = rows * table
        network = parameters.smoothed(start.with_symmetry_broken(parameters.variables, rng))
        given_tables = (start.with_cpd & tables.keys()) - parameters.noisy.keys()
        zeros = {variable: tables[variable] == 0 for variable in sorted(given_tables)}
        return cls(network, parameters, counts, zeros)

    def with_new_states(self, new_states: Mapping[int, Sequence[Hashable]]) -> "Learner":
        """Make room for states that the earlier rows did not have. No gate has such a parent."""
        record = self.network.record
        counts = dict(self.counts)
        states = [[*old, *new_states.get(v, ())] for v, old in enumerate(record.states)]
        for variable in counts.keys() - self.parameters.noisy.keys():
            padding = [(0, len(new_states.get(v, ()))) for v in self.network.cpd(variable).scope]
            counts[variable] = np.pad(counts[variable], padding)
        network = replace(self.network, record=replace(record, states=states))
        widened = replace(self, network=network, counts=counts)
        return replace(widened, network=self.parameters.maximized(network, widened._prior))

    def trained(
        self,
        X: pd.DataFrame,
        sample_weight: ArrayLike | None,
        inference: CollapsedCompilationInference | None,
        rng: np.random.Generator,
    ) -> "Learner":
        """Run EM on these rows, with the counts of earlier ones as part of the prior."""
        infer = _estimator_like(inference, rng)
        weights = read_weights(sample_weight, X)
        counter: Counter | SequenceCounter
        if is_template(self.network):
            context = context_of(infer, unroll(self.network, slices_for([X])))
            counter = SequenceCounter(context, X, weights, self.parameters)
        else:
            context = context_of(infer, self.network)
            rows = read_rows(self.network, X, context.settings.numbers)
            learned = self.parameters.factors_in(self.network)
            counter = Counter(context, rows, X.index, weights, learned)
        # The time limit is for each row in each step, and not for the whole loop.
        unlimited = replace(context.limits, time_limit=None)
        learner = context.within(unlimited).run(self._em_steps(counter, weights))
        return learner._warn_of_lost_zeros()

    def _warn_of_lost_zeros(self) -> "Learner":
        """Warn once for each CPD in which a zero became positive, and return the state after.

        A zero may be a rule, such as a forbidden move, or only a count that was never made.
        """
        tables = self.parameters.tables(self.network)
        changed = [v for v, is_zero in self.zeros.items() if tables[v][is_zero].any()]
        if changed:
            names = listed([self.network.names[variable] for variable in changed])
            warn(
                f"Entries that were zero in the CPDs of {names} no longer are. To keep what the "
                "model forbids, pass pseudo_counts=0, or keep those CPDs as they are with fixed.",
                UserWarning,
            )
        return replace(
            self, zeros={v: zeros for v, zeros in self.zeros.items() if v not in changed}
        )

    def _em_steps(self, counter: Counter | SequenceCounter, weights: Floats) -> Turns["Learner"]:
        """Take one step of EM in each turn, until it converges."""
        network = self.network
        parameters = self.parameters
        prior = self._prior
        total_weight = weights.sum()
        last_score = -math.inf
        is_exact = True
        drift = Drift()
        status = ""
        for step in range(self.max_iter):
            turn = yield Progress(step / self.max_iter, status)

            # The E-step
            expected = counter.count(network, turn.budget)
            counts = parameters.counts(network, expected.tables)
            if is_exact and not expected.is_exact:
                is_exact = False
                warn("No circuit fits this network, so the expected counts are estimates.")
            score = (expected.log_likelihood + parameters.log_prior(network, prior)) / total_weight
            gain = score - last_score if last_score > -math.inf else math.inf
            last_score = score

            # The M-step
            network = parameters.maximized(network, _added(counts, prior))

            is_sampled = math.isnan(score)  # chains give no likelihood
            if is_sampled:
                drift.add(counts, parameters.tables(network))
                has_converged = drift.has_ended
            else:
                status = f"log-likelihood {expected.log_likelihood / total_weight:.6g}"
                has_converged = counter.is_complete or gain < self.tol
            if has_converged:
                break
        else:
            warn(f"Learning has not converged in max_iter={self.max_iter} steps. Raise it or tol.")
        if is_sampled:
            counts = drift.mean_counts
            network = parameters.maximized(network, _added(counts, prior))
        return replace(self, network=network, counts=_added(counts, self.counts))

    @property
    def _prior(self) -> Tables:
        """The counts that each M-step adds to those of the present rows."""
        return {variable: table + self.pseudo_counts for variable, table in self.counts.items()}


def _added(first: Tables, second: Tables) -> Tables:
    return {variable: table + second[variable] for variable, table in first.items()}


def _check_non_negative(name: str, value: object) -> None:
    if not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} must be a finite number that is not negative, not {value!r}.")


def _estimator_like(inference: object, rng: np.random.Generator) -> CollapsedCompilationInference:
    """Return an estimator with the same parameters and no model. `rng` is its default seed."""
    if not isinstance(inference, CollapsedCompilationInference | None):
        raise ValueError(f"inference must be a CollapsedCompilationInference, not {inference!r}.")
    parameters = {} if inference is None else inference.get_params(deep=False)
    if parameters.get("random_state") is not None:
        rng = make_rng(parameters["random_state"])
    parameters = parameters | {"model": None, "random_state": rng}
    return CollapsedCompilationInference(**parameters)


def read_weights(sample_weight: ArrayLike | None, X: pd.DataFrame) -> Floats:
    """Check `sample_weight`, and return a weight for each row of X."""
    if not len(X):
        raise ValueError("X has no rows to learn from.")
    weights = np.ones(len(X)) if sample_weight is None else np.asarray(sample_weight, dtype=float)
    if weights.shape != (len(X),):
        raise ValueError(f"sample_weight must have the shape {(len(X),)}, not {weights.shape}.")
    bad = np.flatnonzero(~(weights >= 0) | np.isinf(weights))
    if len(bad):
        raise ValueError(
            f"The sample_weight of row {spelt(X.index[bad[0]])} is {weights[bad[0]]}. "
            "It must be finite, and not negative."
        )
    if not weights.any():
        raise ValueError("Every sample_weight is zero, so there is nothing to learn from.")
    return weights
