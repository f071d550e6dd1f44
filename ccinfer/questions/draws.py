"""Posterior samples: `sample`."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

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
    found = {
        v: column for part in work.parts for v, column in leading(part.solvers).draws(rng).items()
    }
    found = work.problem.simplified.restore_states(found, count)
    _draw_pruned(network, found, count, rng)
    columns = {v: _named(found[v], states) for v, states in enumerate(network.states)}
    frame = pd.DataFrame(columns).set_axis(pd.Index(network.names, tupleize_cols=False), axis=1)
    frame.attrs["exact"] = work.is_exact
    return frame


def _named(drawn: Integers, states: Sequence[Hashable]) -> Any:
    """A bare array is the quicker, but pandas would guess a new dtype for one of objects."""
    own = as_column(states)
    names = own.array.take(drawn)
    return pd.Series(names, dtype=object) if own.dtype == object else names


def _draw_pruned(network: Network, found: States, count: int, rng: np.random.Generator) -> None:
    """What was pruned has no evidence below it, so it can be drawn from parents to children."""
    choose = buckets.drawing(rng)
    for v in (v for v in network.parents_first if v not in found):
        found[v] = choose(buckets.scores(buckets.of_logs([network.cpd(v)]), v, found, count))
