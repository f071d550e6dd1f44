"""Read the results that a stored estimate may not hold yet, doing the missing work on demand.

The caller holds the session's lock.
"""

from collections.abc import Hashable

from sklearn.exceptions import NotFittedError

from ccinfer.errors import warn
from ccinfer.estimator.base import InferenceBase
from ccinfer.model.question import Question
from ccinfer.questions.explanation import Explanation, Search, sum_for_best
from ccinfer.questions.marginals import Marginals, marginals
from ccinfer.support.arrays import Floats


def work_with_total(infer: InferenceBase) -> Marginals:
    """Return work that knows log Z. A query may have left out a hard part that only Z needs."""
    work = infer._marginals
    problem = work.problem
    if problem.question.with_total:
        return work
    if work.whole is None:
        question = Question(problem.question.evidence, ())
        work.whole = marginals(infer._quiet_context(problem.network), question)
        if work.is_exact and not work.whole.is_exact:
            warn("log_partition_ is an estimate: is_exact_ describes the posterior alone.")
    return work.whole


def last_search(infer: InferenceBase) -> Search:
    """Return the search of the last `map_query`, with the mass of its best states summed."""
    search = infer._session.last_search
    if search is None:
        raise NotFittedError("There is no search yet. Call map_query first.")
    if isinstance(search, Explanation):
        sum_for_best(infer._quiet_context(search.asked.network), search)
    return search


def interval(infer: InferenceBase, variable: Hashable, level: float) -> tuple[Floats, Floats]:
    """Return the intervals of a marginal under the stored evidence, asking for it if need be."""
    work = infer._marginals
    stored = work.problem.question
    stored_network = work.problem.network
    # Naming the last variable unrolls a dynamic model at least as far as the stored one.
    network = infer._session.network(infer.model, [variable, stored_network.names[-1]])
    is_other_network = network is not stored_network
    evidence = stored.evidence
    if is_other_network:
        evidence = evidence.carried_over(stored_network, network)
    number = network.number(variable)
    question = Question(evidence, (number,), with_total=False)
    if is_other_network or not stored.answers(question):
        work = infer._answer(network, question, infer._limits())
    return work.interval(number, level)
