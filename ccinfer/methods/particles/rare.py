"""A check for a lasting cause so rare that no particle ever has it.

Every run misses such a cause alike, so their spread says nothing of it. One more run is made on a
model in which rare steps are common. Its likelihood bounds the mass that the others have missed.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import expit

from ccinfer.engine.estimate import Summary
from ccinfer.methods.particles.filter import Filter, Run
from ccinfer.model.dynamic import interface_of
from ccinfer.model.graph import Factor, FactorGraph
from ccinfer.model.network import Network
from ccinfer.model.question import Evidence
from ccinfer.support.arrays import Floats
from ccinfer.support.budget import Budget

_LOG_RARE = math.log(1e-4)  # a transition less probable than this is rare
_LOG_COMMON = math.log(1e-2)  # and has this probability in the probe
_BATCHES = 16  # of particles in the probe
_NEGLIGIBLE = 0.01  # a change in a posterior that is not worth a warning
_LOG_MOSTLY_MISSED = 3.0  # a cause that the particles did find still counts a few times over
_MISSED = (
    "The evidence points to a cause so rare that the particles have not drawn it, so the estimate "
    "may be far off, and the errors were widened."
)


class Probe(NamedTuple):
    """The extra run, on the model in which rare steps are common."""

    run: Run
    log_discount: float
    """The most that a history with a rare step weighs, against its weight in this run."""
    seconds: float

    @classmethod
    def of(
        cls, network: Network, evidence: Evidence, wanted: Sequence[int], seed: int, *, smooth: bool
    ) -> Self | None:
        """Return None if no variable of the interface has a rare step, or if the run dies out."""
        template = network.template
        assert template is not None
        width = len(template.names) // 2
        factors = []
        likeliest = -math.inf
        lasting = {v + shift for v in interface_of(template) for shift in (0, width)}
        cpds = {template.cpd(variable) for variable in lasting}
        for factor in template.graph.factors:
            logs = factor.log_values
            is_rare = (logs > -np.inf) & (logs < _LOG_RARE) & (factor in cpds)
            likeliest = max(likeliest, float(logs[is_rare].max(initial=-np.inf)))
            factors.append(Factor(factor.scope, np.where(is_rare, _LOG_COMMON, logs)))
        if likeliest == -math.inf:
            return None
        eased = replace(template, graph=FactorGraph(template.graph.cardinalities, factors))
        particle_filter = Filter(network, evidence, wanted, Budget(), eased)
        run_once = particle_filter.smooth if smooth else particle_filter.filter
        run = run_once(_BATCHES, seed, Budget())
        if run.log_total > -math.inf:
            return cls(run, likeliest - _LOG_COMMON, particle_filter.seconds(_BATCHES))
        return None

    def widened(self, summary: Summary, posteriors: Floats, log_ratios: Floats) -> Summary:
        """Widen the errors by as much as the missed mass could move each posterior.

        `log_ratios` is this run's likelihood against the estimate's, for each posterior.
        """
        gaps = expit(log_ratios + self.log_discount) * abs(posteriors - summary.posteriors)
        missed = float(np.logaddexp(0.0, log_ratios.max(initial=-np.inf) + self.log_discount))
        if not (gaps > _NEGLIGIBLE).any() and missed < _LOG_MOSTLY_MISSED:
            return summary
        errors = np.hypot(summary.errors, np.where(gaps > _NEGLIGIBLE, gaps, 0.0))
        log_total_error = math.hypot(summary.log_total_error, missed)
        return replace(summary, errors=errors, log_total_error=log_total_error, diagnostic=_MISSED)
