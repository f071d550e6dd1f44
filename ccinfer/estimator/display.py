"""A fitted estimator as HTML, for a notebook. Every name from the model is escaped."""

from collections.abc import Iterable, Iterator, Sequence
from html import escape

from ccinfer.engine.progress import account_of
from ccinfer.engine.settings import Limits
from ccinfer.engine.work import Work
from ccinfer.model.network import Network
from ccinfer.model.question import Evidence
from ccinfer.questions.explanation import Explanation
from ccinfer.questions.marginals import Marginals

_MOST_VARIABLES = 20
_MOST_STATES = 10
_BAR = (
    '<div style="width:8em;background:#8883">'
    '<div style="width:{:.1%};height:.8em;background:#3b7dbd"></div></div>'
)


def as_html(title: str, work: Work) -> str:
    status = "Exact." if work.is_exact else f"An estimate from {work.status}."
    parts = [f"<code>{escape(title)}</code>", f"<p>{escape(status)}</p>"]
    complaint = work.complaint(Limits())
    if complaint:
        parts.append(f"<p><strong>{escape(complaint)}</strong></p>")
    parts += _given(work.asked.network, work.asked.question.evidence)
    named = work.asked.named_variables
    variables = named[:_MOST_VARIABLES]
    if isinstance(work, Marginals) and variables:
        heads = ["variable", "state", "probability", "95% interval", ""]
        parts.append(_table(heads, (row for v in variables for row in _marginal(work, v))))
    elif isinstance(work, Explanation):
        network = work.asked.network
        states = work.states()
        best = ([_text(network.names[v]), _text(network.states[v][states[v]])] for v in variables)
        parts.append(_table(["variable", "most probable state"], best))
    rest = len(named) - len(variables)
    if rest > 0:
        parts.append(f"<p>{rest:,} more variables are not shown.</p>")
    account = (
        [_text(solver), f"{seconds:.2f}", f"{samples:,}", outcome]
        for solver, seconds, samples, outcome in account_of(work)
    )
    parts.append(_table(["method", "seconds", "samples", ""], account))
    return f"<div>{''.join(parts)}</div>"


def _given(network: Network, evidence: Evidence) -> Iterator[str]:
    """Yield a paragraph for what was observed, and one for what was set."""
    names = network.names
    states = network.states
    observed = [f"{names[v]} = {states[v][state]}" for v, state in evidence.states]
    for v, logs in evidence.subsets:
        allowed = (state for state, log in zip(states[v], logs, strict=True) if log == 0)
        observed.append(f"{names[v]} = {' or '.join(map(str, allowed))}")
    observed += (f"virtual evidence on {names[v]}" for v, _ in evidence.log_likelihoods)
    set_by_do = [f"{names[v]} = {states[v][state]}" for v, state in evidence.interventions]
    for heading, items in (("Given", observed), ("Set by do", set_by_do)):
        rest = len(items) - _MOST_VARIABLES
        more = f", and {rest:,} more" if rest > 0 else ""
        if items:
            yield f"<p>{heading}: {_text(', '.join(items[:_MOST_VARIABLES]))}{more}.</p>"


def _marginal(work: Marginals, variable: int) -> Iterator[list[str]]:
    """Of many states, show the likeliest."""
    network = work.problem.network
    values = work.table([variable])
    low, high = work.interval(variable, 0.95)
    for row, state in enumerate(sorted((-values).argsort(kind="stable")[:_MOST_STATES].tolist())):
        yield [
            "" if row else _text(network.names[variable]),
            _text(network.states[variable][state]),
            f"{values[state]:.4g}",
            "exact" if work.is_exact else f"{low[state]:.4g} to {high[state]:.4g}",
            _BAR.format(values[state]),
        ]


def _table(heads: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = ["".join(f"<th>{head}</th>" for head in heads)]
    lines += ["".join(f"<td>{cell}</td>" for cell in row) for row in rows]
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def _text(name: object) -> str:
    """Notebooks would typeset what lies between two dollar signs."""
    return escape(str(name)).replace("$", "<span>$</span>")
