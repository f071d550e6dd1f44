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

_MAX_VARIABLES = 20
_MAX_STATES = 10
_BAR = (
    '<div style="width:8em;background:#8883">'
    '<div style="width:{:.1%};height:.8em;background:#3b7dbd"></div></div>'
)


def as_html(title: str, work: Work) -> str:
    """Show the quality of the answer, its evidence, the answer itself, and the methods that ran."""
    status = "Exact." if work.is_exact else f"An estimate from {work.status}."
    parts = [f"<code>{escape(title)}</code>", f"<p>{escape(status)}</p>"]
    warning = work.warning(Limits())
    if warning:
        parts.append(f"<p><strong>{escape(warning)}</strong></p>")
    parts += _evidence_paragraphs(work.asked.network, work.asked.question.evidence)

    variables = work.asked.named_variables
    shown = variables[:_MAX_VARIABLES]
    if isinstance(work, Marginals) and shown:
        headings = ["variable", "state", "probability", "95% interval", ""]
        rows = [row for variable in shown for row in _marginal_rows(work, variable)]
        parts.append(_table(headings, rows))
    elif isinstance(work, Explanation):
        network = work.asked.network
        best = work.states()
        rows = [[_text(network.names[v]), _text(network.states[v][best[v]])] for v in shown]
        parts.append(_table(["variable", "most probable state"], rows))
    omitted = len(variables) - len(shown)
    if omitted > 0:
        parts.append(f"<p>{omitted:,} more variables are not shown.</p>")

    account = (
        [_text(solver), f"{seconds:.2f}", f"{samples:,}", outcome]
        for solver, seconds, samples, outcome in account_of(work)
    )
    parts.append(_table(["method", "seconds", "samples", ""], account))
    return f"<div>{''.join(parts)}</div>"


def _evidence_paragraphs(network: Network, evidence: Evidence) -> Iterator[str]:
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
        if not items:
            continue
        shown = _text(", ".join(items[:_MAX_VARIABLES]))
        omitted = len(items) - _MAX_VARIABLES
        more = f", and {omitted:,} more" if omitted > 0 else ""
        yield f"<p>{heading}: {shown}{more}.</p>"


def _marginal_rows(work: Marginals, variable: int) -> Iterator[list[str]]:
    """Yield a row for each state, or for the most probable ones if there are many."""
    network = work.problem.network
    values = work.table([variable])
    low, high = work.interval(variable, 0.95)
    most_probable = (-values).argsort(kind="stable")[:_MAX_STATES]
    for row, state in enumerate(sorted(most_probable.tolist())):
        yield [
            _text(network.names[variable]) if row == 0 else "",
            _text(network.states[variable][state]),
            f"{values[state]:.4g}",
            "exact" if work.is_exact else f"{low[state]:.4g} to {high[state]:.4g}",
            _BAR.format(values[state]),
        ]


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = ["".join(f"<th>{heading}</th>" for heading in headings)]
    lines += ["".join(f"<td>{cell}</td>" for cell in row) for row in rows]
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def _text(name: object) -> str:
    """Escape a name, and its dollar signs too: notebooks would typeset what lies between two."""
    return escape(str(name)).replace("$", "<span>$</span>")
