"""Posterior samples: `sample`."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from numbers import Integral

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from ccinfer.compiled.base import States
from ccinfer.engine.combination import leading
from ccinfer.errors import TooLargeError, warn
from ccinfer.model.network import Network
from ccinfer.model.question import Evidence, Question
from ccinfer.model.states import as_column
from ccinfer.questions.context import Context
from ccinfer.questions.marginals import Marginals
from ccinfer.support.arrays import Integers
from ccinfer.tables import buckets

_BYTES_PER_DRAWN_STATE = 24


def draw(context: Context, evidence: Evidence, count: int) -> pd.DataFrame:
    """Return `count` joint samples of every variable given the evidence, one to a row."""
    network = context.network
    settings = context.settings
    if not isinstance(count, Integral) or isinstance(count, bool) or count < 1:
        raise ValueError(f"n must be a positive integer, not {count!r}.")
    if _BYTES_PER_DRAWN_STATE * count * network.size > settings.memory:
        raise TooLargeError(f"{count:,} samples of this model do not fit in memory_limit.")
    context = replace(context, settings=settings.for_states)
    work = context.refine(Marginals.planned(context, Question(evidence, (), draws=int(count))))
    rng = work.rng
    if work.is_exact and not work.samples:
        settings.warn_if_bypassed()
    if work.effective_sample_size < count:
        warn(
            f"These {count:,} draws come from about {work.effective_sample_size:,.0f} "
            "effective samples, so they are correlated. Raise time_limit or n_samples."
        )
    drawn: States = {}
    for part in work.parts:
        drawn.update(leading(part.solvers).draws(rng))
    drawn = work.problem.simplified.restore_states(drawn, count)
    _draw_pruned(network, drawn, count, rng)
    columns = {v: _named(drawn[v], states) for v, states in enumerate(network.states)}
    frame = pd.DataFrame(columns).set_axis(pd.Index(network.names, tupleize_cols=False), axis=1)
    frame.attrs["exact"] = work.is_exact
    return frame


def _named(indices: Integers, states: Sequence[Hashable]) -> pd.Series | ExtensionArray:
    """Return a column with the name of each state that was drawn."""
    all_names = as_column(states)
    names = all_names.array.take(indices)
    # A bare array is the quicker, but pandas would infer a new dtype for one of objects.
    return pd.Series(names, dtype=object) if all_names.dtype == object else names


def _draw_pruned(network: Network, drawn: States, count: int, rng: np.random.Generator) -> None:
    """Add the pruned variables to `drawn` by forward sampling: they have no evidence below."""
    choose = buckets.drawing(rng)
    for variable in network.topological_order:
        if variable not in drawn:
            tables = buckets.of_logs([network.cpd(variable)])
            drawn[variable] = choose(buckets.scores(tables, variable, drawn, count))
