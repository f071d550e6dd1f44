"""Marginals of a dynamic network, each given the evidence up to its own slice."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple

from pgmpy.factors.discrete import DiscreteFactor

from ccinfer.errors import AllSamplesRejectedError
from ccinfer.methods.particles.filtering import Filtering
from ccinfer.model.dynamic import slice_count, slice_of
from ccinfer.model.question import Evidence, Question, layout_for
from ccinfer.questions.context import Context
from ccinfer.questions.marginals import Marginals, marginals
from ccinfer.support.arrays import Floats
from ccinfer.support.interrupts import unwrapping_interrupts


class Filtered(NamedTuple):
    """Each variable's filtered marginal and its standard errors, by name."""

    marginals: dict[Hashable, DiscreteFactor]
    errors: dict[Hashable, Floats]
    is_exact: bool

    @classmethod
    def of(cls, works: Iterable[Marginals], wanted: Sequence[int]) -> "Filtered":
        """Gather the answers. Each of the `wanted` variables is in one of the works."""
        factors: dict[Hashable, DiscreteFactor] = {}
        errors: dict[Hashable, Floats] = {}
        is_exact = True
        for work in works:
            names = work.problem.network.names
            asked = set(wanted).intersection(work.problem.variables)
            factors |= work.factors(sorted(asked))
            errors |= {names[variable]: work.errors(variable) for variable in asked}
            is_exact &= work.is_exact
        order = [names[variable] for variable in wanted]
        return cls({n: factors[n] for n in order}, {n: errors[n] for n in order}, is_exact)


@unwrapping_interrupts()
def filtered(context: Context, wanted: Sequence[int], evidence: Evidence) -> Filtered | None:
    """Filter by the interface algorithm if it fits, else by particles or a question per slice.

    Return None for a single slice that is too wide, which is an ordinary question.
    """
    network = context.network
    planner = context.planner
    settings = context.settings
    question = Question.about(wanted, evidence)
    if not wanted:
        return Filtered({}, {}, True)
    total = planner.filter(question, settings, context.limits.seconds)
    if total:
        return Filtered.of([Marginals.found(network, question, settings, total)], wanted)
    by_slice = defaultdict(list)
    for variable in wanted:
        by_slice[slice_of(network.names[variable])].append(variable)
    if len(by_slice) == 1:
        return None
    if not planner.is_small_unrolled(settings):
        problem = layout_for(network, question)
        work = Marginals(problem, settings, context.make_rng(), lambda *_: [Filtering])
        with suppress(AllSamplesRejectedError):
            return Filtered.of([context.refine(work)], wanted)
    limits = context.limits.remaining.shared_by(len(by_slice))
    works = []
    for time, variables in by_slice.items():
        past = evidence.before((time + 1) * len(network.names) // slice_count(network))
        afresh = context.within(limits.shared_by(1))  # which restarts the clock
        works.append(marginals(afresh, Question.about(variables, past)))
    return Filtered.of(works, wanted)
