"""`ccinfer reliability`: probabilities, minimal cut sets and importance."""

import argparse
import json
from collections.abc import Hashable
from typing import NamedTuple

import pandas as pd

from ccinfer import CollapsedCompilationInference, read_model
from ccinfer.cli.commands import say
from ccinfer.cli.reports import finite_or_none
from ccinfer.errors import TooLargeError
from ccinfer.formats.models import Model
from ccinfer.model.conversion import to_network
from ccinfer.model.spelling import no_such_variable
from ccinfer.reliability import importance, minimal_cut_sets
from ccinfer.reliability.tree import occurring_state


class _Report(NamedTuple):
    probabilities: dict[Hashable, float]
    event: Hashable
    """The likeliest of those, which the two tables are about."""
    cut_sets: pd.DataFrame | None
    """None if they were too large to compute."""
    importance: pd.DataFrame | None
    """None if the event is impossible."""
    is_exact: bool


def reliability(arguments: argparse.Namespace) -> None:
    if arguments.top < 1:
        raise ValueError(f"--top must be a positive integer, not {arguments.top}.")
    model = read_model(arguments.files, mission_time=arguments.mission_time)
    infer = CollapsedCompilationInference(
        model,
        time_limit=arguments.time_limit,
        memory_limit=arguments.memory_limit,
        random_state=arguments.seed,
    )
    names = _events_of(model, arguments.event)
    infer.fit(variables=names)
    network = to_network(model)
    marginals = infer.marginals_
    probabilities = {}
    for name in names:
        state = occurring_state(network, network.number(name))
        probabilities[name] = float(marginals[name].values[state])
    event = max(names, key=lambda name: probabilities[name])
    is_exact = infer.is_exact_
    cut_sets = None
    try:
        cut_sets = minimal_cut_sets(infer, event, arguments.top, max_order=arguments.max_order)
    except TooLargeError as error:
        say(f"warning: {error}")
    measures = None
    if probabilities[event] > 0:
        measures = importance(infer, event)
        is_exact = is_exact and measures.attrs["exact"]
    report = _Report(probabilities, event, cut_sets, measures, is_exact)
    print(_as_json(report) if arguments.json else _as_text(report, arguments.top), flush=True)
    say("exact" if is_exact else "the probabilities are estimates")


def _events_of(model: Model, named: str | None) -> list[Hashable]:
    """Return the named event, or else the sequences, or else the gates that feed no other."""
    if named is not None:
        by_text = {str(name): name for name in model.nodes}
        if named not in by_text:
            raise no_such_variable(named, list(model.nodes))
        return [by_text[named]]
    if not hasattr(model, "get_leaves"):
        raise ValueError(f"This needs a Bayesian network of gates, not a {type(model).__name__}.")
    tops = [name for name in model.get_leaves() if model.in_degree(name)]
    return list(model.graph.get("sequences") or tops or model.nodes)


def _as_text(report: _Report, max_rows: int) -> str:
    digits = "{:.4g}".format
    probabilities = pd.Series(report.probabilities).to_string(float_format=digits)
    sections = [f"Probabilities\n{probabilities}"]
    if report.cut_sets is not None:
        counts = report.cut_sets.attrs["count_by_order"]
        by_order = "".join(f"\n{count:>12,} of order {order}" for order, count in counts.items())
        sections.append(f"{report.event} has {sum(counts.values()):,} minimal cut sets{by_order}")
        lines = [
            f"{row.probability:12.4g} {', '.join(map(str, row.events))}"
            for row in report.cut_sets.itertuples()
        ]
        if lines:
            sections.append("\n".join(["The likeliest", *lines]))
    if report.importance is not None:
        table = report.importance.head(max_rows).to_string(float_format=digits)
        sections.append(f"Importance\n{table}")
    return "\n\n".join(sections)


def _as_json(report: _Report) -> str:
    """JSON has no infinity, so the `rrw` of an event that is in every cut set is null."""
    result: dict[str, object] = {
        "probabilities": report.probabilities,
        "event": report.event,
        "exact": report.is_exact,
    }
    if report.cut_sets is not None:
        result["count_by_order"] = report.cut_sets.attrs["count_by_order"]
        result["cut_sets"] = report.cut_sets.to_dict("records")
    if report.importance is not None:
        result["importance"] = {
            str(event): {name: finite_or_none(value) for name, value in row.items()}
            for event, row in report.importance.to_dict("index").items()
        }
    return json.dumps(result, allow_nan=False)
