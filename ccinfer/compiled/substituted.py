"""A model that is compiled without its deterministic variables, and answers as if it had them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ccinfer.compiled.base import Batch, Compiled, Counts, Purpose, Ranked, Signature, States
from ccinfer.model.graph import Scope
from ccinfer.structure.substitution import Substitution
from ccinfer.support import costs
from ccinfer.support.arrays import Floats, Integers
from ccinfer.support.budget import Budget
from ccinfer.support.steps import Steps


class Substituted(Compiled):
    def __init__(
        self,
        signature: Signature,
        substitution: Substitution,
        build: Callable[[Signature], Compiled],
    ) -> None:
        self.signature = signature
        self._substitution = substitution
        supports = list(map(substitution.support, signature.outputs))
        self._sources = _smallest_supersets(supports)
        inner = outline_of(signature, substitution)
        outputs = [scope for scope, source in self._sources.items() if source is None]
        self._inner = build(replace(inner, graph=substitution.rewritten(), outputs=outputs))
        cells = sum(map(signature.graph.cells, [*self._sources, *inner.inputs]))
        self._seconds_to_map = cells * costs.SECONDS_TO_SUBSTITUTE_A_CELL
        self.size = self._inner.size
        self.seconds_per_row = self._inner.seconds_per_row + self._seconds_to_map
        self.bytes_per_row = self._inner.bytes_per_row + 8 * cells

    def gradient(self, batch: Batch, budget: Budget) -> Counts:
        return self._restored(self._inner.gradient(self._rewritten(batch), budget))

    def evaluate_in_steps(self, batch: Batch, budget: Budget) -> Steps[Counts]:
        if self.signature.purpose in (Purpose.MAXIMA, Purpose.DERIVATIVES):
            return (yield from super().evaluate_in_steps(batch, budget))
        counts = yield from self._inner.evaluate_in_steps(self._rewritten(batch), budget)
        yield len(batch) * self._seconds_to_map
        return self._restored(counts)

    def best(self, batch: Batch, k: int, budget: Budget) -> Iterator[Ranked]:
        for log_value, states in self._inner.best(self._rewritten(batch), k, budget):
            whole = self._substitution.completed({v: np.array(s) for v, s in states.items()})
            yield log_value, {variable: int(state) for variable, state in whole.items()}

    def sample(
        self, batch: Batch, picks: Integers, rng: np.random.Generator, budget: Budget
    ) -> States:
        drawn = self._inner.sample(self._rewritten(batch), picks, rng, budget)
        return self._substitution.completed(drawn)

    def _rewritten(self, batch: Batch) -> Batch:
        """Move each input's weights onto the cells of its support."""
        if batch.log_weights is None or not self.signature.inputs:
            return batch
        starts = zip(self.signature.inputs, self.signature.input_offsets, strict=False)
        cells = [np.intp(start) + self._substitution.cells(scope) for scope, start in starts]
        return Batch(batch.states, batch.log_weights[:, np.concatenate(cells)])

    def _restored(self, counts: Counts) -> Counts:
        """Turn posteriors over the supports into posteriors over the outputs."""
        graph = self.signature.graph
        inner = self._inner.signature
        rows = len(counts.log_totals)
        inner_tables = np.split(counts.posteriors, inner.offsets[1:-1])
        tables: dict[Scope, Floats] = dict(zip(inner.outputs, inner_tables, strict=False))
        for scope, source in self._sources.items():
            if source is not None:
                axes = tuple(axis for axis, v in enumerate(source) if v not in scope)
                table = tables[source].reshape(*graph.shape(source), rows)
                tables[scope] = table.sum(axis=axes).reshape(-1, rows)
        tables[()] = (counts.log_totals > -np.inf)[None].astype(float)
        posteriors: list[Floats] = [np.empty((0, rows))]
        for scope in self.signature.outputs:
            cells = self._substitution.cells(scope)
            table = tables[self._substitution.support(scope)]
            by_row = [np.bincount(cells, column, graph.cells(scope)) for column in table.T]
            posteriors.append(np.array(by_row, float).T)
        return Counts(counts.log_totals, np.concatenate(posteriors))


def outline_of(signature: Signature, substitution: Substitution) -> Signature:
    """The signature that is left, with ones in its tables."""
    outputs = [scope for scope in map(substitution.support, signature.outputs) if scope]
    inputs = list(map(substitution.support, signature.inputs))
    purpose = Purpose.POSTERIORS if signature.purpose is Purpose.DERIVATIVES else signature.purpose
    return Signature(substitution.outline, signature.given, outputs, inputs, purpose)


def _smallest_supersets(scopes: Sequence[Scope]) -> dict[Scope, Scope | None]:
    """Map each scope to a superset that it can be summed from, or to None. Supersets come first."""
    sources: dict[Scope, Scope | None] = {}
    holders: dict[int, list[Scope]] = {}
    for scope in sorted(set(filter(None, scopes)), key=lambda scope: (-len(scope), scope)):
        larger = reversed(holders.get(scope[0], []))
        sources[scope] = next((other for other in larger if set(scope) <= set(other)), None)
        for variable in scope:
            holders.setdefault(variable, []).append(scope)
    return sources
