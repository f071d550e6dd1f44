"""A model that is compiled once, and evaluated for any number of weights."""

import threading
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ccinfer.compiled.base import Purpose
from ccinfer.engine.settings import Limits, Settings
from ccinfer.errors import warn
from ccinfer.estimator.arguments import reusable
from ccinfer.model.dynamic import slice_count, slices_for, unroll
from ccinfer.model.network import Network
from ccinfer.model.question import Evidence, read_variables
from ccinfer.model.states import as_column
from ccinfer.planner import Planner
from ccinfer.questions.context import Context
from ccinfer.questions.weights.answers import PreparedModel, WeightedAnswers
from ccinfer.questions.weights.layout import Wanted
from ccinfer.questions.weights.reading import WeightedNames, Weights
from ccinfer.support.arrays import Floats

Arrays = Mapping[Any, ArrayLike]
"""By the name of a variable, or by the position of a factor."""

_MAX_CIRCUITS = 8  # that are kept, each for one set of weighted names and wanted results
_POOR_ESTIMATES = (
    "Some of these rows are poor estimates, and any with no answer at all is NaN. "
    "Raise time_limit or n_samples."
)


class CompiledModel:
    """A model with its evidence, ready to be evaluated again and again with other weights.

    `CollapsedCompilationInference.compile` makes one. It is compiled once for each set of names
    that a call gives weights for. Where that does not fit the estimator's limits, each row gets an
    estimate within those limits. It pickles, and several threads may call it at once.

    Attributes
    ----------
    is_exact : bool
        Whether the model compiled, and every answer so far has been exact.
    size : int
        The edges of the largest circuit so far, or the cells of its tables. Zero if there is none.

    Examples
    --------
    >>> from pgmpy.factors.discrete import TabularCPD
    >>> from pgmpy.models import DiscreteBayesianNetwork
    >>> from ccinfer import CollapsedCompilationInference
    >>> model = DiscreteBayesianNetwork([("rain", "wet")])
    >>> model.add_cpds(
    ...     TabularCPD("rain", 2, [[0.8], [0.2]]),
    ...     TabularCPD("wet", 2, [[0.9, 0.1], [0.1, 0.9]], ["rain"], [2]),
    ... )
    >>> compiled = CollapsedCompilationInference(model).compile({"wet": 1})
    >>> priors = [[0.8, 0.2], [0.5, 0.5]]
    >>> compiled.marginals(["rain"], parameters={"rain": priors})["rain"].round(2)
    array([[0.31, 0.69],
           [0.1 , 0.9 ]])
    """

    def __init__(
        self,
        network: Network,
        evidence: Evidence,
        settings: Settings,
        limits: Limits,
        make_rng: Callable[[], np.random.Generator],
    ) -> None:
        self._network = network
        self._evidence = evidence
        self._settings = settings
        self._limits = limits
        self._make_rng = make_rng
        self._lock = threading.RLock()
        self._prepared: dict[tuple[int, WeightedNames, Wanted], tuple[Network, PreparedModel]] = {}
        self.size = 0
        everything = Wanted(tuple(network.visible))
        self.is_exact = self._prepare(network, WeightedNames(), everything).is_exact

    def log_partition(
        self, *, likelihoods: Arrays | None = None, parameters: Arrays | None = None
    ) -> Floats:
        """Return the natural log of Z for each row: in a Bayesian network, of P(evidence).

        Parameters
        ----------
        likelihoods : dict, optional
            For a variable, an array ``(rows, states)`` of virtual evidence.
        parameters : dict, optional
            For a variable of a Bayesian network, an array ``(rows, *cpd.values.shape)`` that
            replaces its table and is used as given. In a Markov network the key is a position in
            ``model.factors``. In either argument, an array with no axis of rows serves every row.

        Returns
        -------
        ndarray of shape (rows,)
            Minus infinity for a row that is impossible.

        Examples
        --------
        >>> import numpy as np
        >>> from pgmpy.factors.discrete import TabularCPD
        >>> from pgmpy.models import DiscreteBayesianNetwork
        >>> from ccinfer import CollapsedCompilationInference
        >>> model = DiscreteBayesianNetwork([("rain", "wet")])
        >>> model.add_cpds(TabularCPD("rain", 2, [[0.8], [0.2]]))
        >>> model.add_cpds(TabularCPD("wet", 2, [[0.9, 0.1], [0.1, 0.9]], ["rain"], [2]))
        >>> compiled = CollapsedCompilationInference(model).compile()
        >>> np.exp(compiled.log_partition(likelihoods={"wet": [[0, 1], [1, 1]]})).round(2)
        array([0.26, 1.  ])
        """
        network = self._network_for(likelihoods, parameters)
        weights = Weights(network, likelihoods, parameters, in_logs=False)
        return self._answer(network, weights, Wanted(), width=0).log_totals

    def marginals(
        self,
        variables: Iterable[Hashable] | None = None,
        *,
        likelihoods: Arrays | None = None,
        parameters: Arrays | None = None,
    ) -> dict[Hashable, Floats]:
        """Return the posterior of each variable, for each row.

        Parameters
        ----------
        variables : list, optional
            By default, all of them.
        likelihoods, parameters : dict, optional
            As in `log_partition`.

        Returns
        -------
        dict
            For each variable, an array ``(rows, states)``. An impossible row is NaN.

        Examples
        --------
        >>> from pgmpy.factors.discrete import TabularCPD
        >>> from pgmpy.models import DiscreteBayesianNetwork
        >>> from ccinfer import CollapsedCompilationInference
        >>> model = DiscreteBayesianNetwork([("rain", "wet")])
        >>> model.add_cpds(TabularCPD("rain", 2, [[0.8], [0.2]]))
        >>> model.add_cpds(TabularCPD("wet", 2, [[0.9, 0.1], [0.1, 0.9]], ["rain"], [2]))
        >>> compiled = CollapsedCompilationInference(model).compile()
        >>> compiled.marginals(likelihoods={"wet": [0, 1]})["rain"].round(2)
        array([[0.31, 0.69]])
        """
        variables = reusable(variables)
        network = self._network_for(variables, likelihoods, parameters)
        wanted = network.visible if variables is None else read_variables(network, variables)
        weights = Weights(network, likelihoods, parameters, in_logs=False)
        # Each row of the answer has the marginals end to end, in the order of their numbers.
        in_order = tuple(sorted(wanted))
        offsets = np.cumsum([0, *network.graph.shape(in_order)]).tolist()
        values = self._answer(network, weights, Wanted(in_order), width=offsets[-1]).values
        columns = {v: slice(offsets[k], offsets[k + 1]) for k, v in enumerate(in_order)}
        return {network.names[variable]: values[:, columns[variable]] for variable in wanted}

    def most_probable(
        self, *, likelihoods: Arrays | None = None, parameters: Arrays | None = None
    ) -> pd.DataFrame:
        """Return the most probable joint state of all unobserved variables, for each row.

        Parameters
        ----------
        likelihoods, parameters : dict, optional
            As in `log_partition`.

        Returns
        -------
        DataFrame
            A column for each variable that is neither observed nor set by `do`. An impossible row
            is all missing. ``attrs["exact"]`` says whether every row is proven to be the best.

        Examples
        --------
        >>> from pgmpy.factors.discrete import TabularCPD
        >>> from pgmpy.models import DiscreteBayesianNetwork
        >>> from ccinfer import CollapsedCompilationInference
        >>> model = DiscreteBayesianNetwork([("rain", "wet")])
        >>> model.add_cpds(TabularCPD("rain", 2, [[0.8], [0.2]]))
        >>> model.add_cpds(TabularCPD("wet", 2, [[0.9, 0.1], [0.1, 0.9]], ["rain"], [2]))
        >>> compiled = CollapsedCompilationInference(model).compile()
        >>> compiled.most_probable(likelihoods={"wet": [[1, 0], [0, 1]]})
           rain  wet
        0     0    0
        1     1    1
        """
        network = self._network_for(likelihoods, parameters)
        weights = Weights(network, likelihoods, parameters, in_logs=False)
        maxima = Wanted(purpose=Purpose.MAXIMA)
        best = self._answer(network, weights, maxima, width=len(network.names))
        fixed = dict(self._evidence.states + self._evidence.interventions)
        free = [variable for variable in network.visible if variable not in fixed]
        columns = {v: _state_names(network, v, best.values[:, v]) for v in free}
        names = pd.Index([network.names[variable] for variable in free], tupleize_cols=False)
        frame = pd.DataFrame(columns, pd.RangeIndex(weights.rows)).set_axis(names, axis=1)
        frame.attrs["exact"] = best.quality.is_exact
        return frame

    def __repr__(self) -> str:
        return f"CompiledModel(is_exact={self.is_exact}, size={self.size:,})"

    def __getstate__(self) -> dict[str, Any]:
        """A circuit may hold a compiler's memory, so it is compiled again when it is needed."""
        return vars(self) | {"_lock": None, "_prepared": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock())

    def _network_for(self, *arguments: object) -> Network:
        """Return the network. A dynamic one is unrolled to every slice that `arguments` name."""
        template = self._network.template
        if template is None:
            return self._network
        slices = slices_for(arguments)
        if slices <= slice_count(self._network):
            return self._network
        with self._lock:
            for network, _ in self._prepared.values():
                if slice_count(network) == slices:
                    return network
            return unroll(template, slices)

    def _context(self, network: Network) -> Context:
        planner = Planner(network)
        limits = self._limits.shared_by(1)  # which restarts their clock
        return Context(planner, self._settings, limits, self._make_rng)

    def _prepare(self, network: Network, names: WeightedNames, wanted: Wanted) -> PreparedModel:
        """Compile for these inputs and results, through a least-recently-used cache."""
        key = network.size, names, wanted
        with self._lock:
            if key not in self._prepared:
                if len(self._prepared) >= _MAX_CIRCUITS:
                    del self._prepared[next(iter(self._prepared))]
                prepared = PreparedModel(self._context(network), self._evidence, names, wanted)
                self._prepared[key] = network, prepared
                if prepared.compiled:
                    self.size = max(self.size, int(prepared.compiled.size))
            self._prepared[key] = self._prepared.pop(key)  # the most recently used goes last
            _, prepared = self._prepared[key]
            return prepared

    def _answer(
        self, network: Network, weights: Weights, wanted: Wanted, width: int
    ) -> WeightedAnswers:
        """Evaluate every row of weights. `width` is the number of values wanted for each."""
        prepared = self._prepare(network, weights.names, wanted)
        answer = prepared.answer(self._context(network), weights, width)
        if not answer.quality.is_exact:
            self.is_exact = False
        if answer.quality.is_poor:
            warn(_POOR_ESTIMATES)
        return answer


def log_gradient(
    compiled: CompiledModel,
    log_likelihoods: Arrays | None,
    log_parameters: Arrays | None,
    *,
    needs_gradient: bool,
) -> tuple[Floats, dict[tuple[int, Hashable], Floats]]:
    """Return log Z, and if needed its gradient by each array's cells, which is their posterior.

    A gradient's key is the argument (0 for likelihoods, 1 for parameters) and the array's key
    there. The gradient of an impossible row is zero.
    """
    network = compiled._network_for(log_likelihoods, log_parameters)
    weights = Weights(network, log_likelihoods, log_parameters, in_logs=True)
    width = sum(weights.sizes) if needs_gradient else 0
    wanted = Wanted(gradient=needs_gradient)
    log_totals, posteriors, _ = compiled._answer(network, weights, wanted, width)
    if not needs_gradient:
        return log_totals, {}
    posteriors[log_totals == -np.inf] = 0.0
    gradients = np.split(posteriors, np.cumsum(weights.sizes)[:-1], axis=1)
    return log_totals, dict(zip(weights.keys, gradients, strict=False))


def _state_names(network: Network, variable: int, states: Floats) -> pd.Series:
    """Turn the positions of states into their names, and NaN into None."""
    names = as_column(network.states[variable])
    is_known = ~np.isnan(states)
    positions = np.where(is_known, states, 0).astype(int)
    column = names.take(positions).reset_index(drop=True)
    if is_known.all():
        return column
    return column.astype(object).where(is_known, None)
