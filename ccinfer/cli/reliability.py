"""`ccinfer reliability`: probabilities, minimal cut sets and importance."""

import argparse
import json
import math
from collections.abc import Hashable
from typing import Any

import pandas as pd

from ccinfer import CollapsedCompilationInference, read_model
from ccinfer.cli.commands import say
from ccinfer.errors import TooLargeError
from ccinfer.model.spelling import no_such_variable
from ccinfer.reliability import importance, minimal_cut_sets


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
    probabilities = {name: float(infer.marginals_[name].values[-1]) for name in names}
    event = max(names, key=lambda name: probabilities[name])
    is_exact = infer.is_exact_
    report: dict[str, Any] = {"probabilities": probabilities, "event": event}
    try:
        report["cut_sets"] = minimal_cut_sets(
            infer, event, arguments.top, max_order=arguments.max_order
        )
    except TooLargeError as error:
        say(f"warning: {error}")
    if probabilities[event] > 0:
        report["importance"] = importance(infer, event)
        is_exact = is_exact and report["importance"].attrs["exact"]
    print(
        _as_json(report, is_exact) if arguments.json else _as_text(report, arguments.top),
        flush=True,
    )
    say("exact" if is_exact else "the probabilities are estimates")


def _events_of(model: Any, named: str | None) -> list[Hashable]:
    """By default the sequences, and the gates that feed no other."""
    if named is not None:
        by_text = {str(name): name for name in model.nodes}
        if named not in by_text:
            raise no_such_variable(named, list(model.nodes))
        return [by_text[named]]
    if not hasattr(model, "get_leaves"):
        raise ValueError(f"This needs a Bayesian network of gates, not a {type(model).__name__}.")
    tops = [name for name in model.get_leaves() if model.in_degree(name)]
    return list(model.graph.get("sequences") or tops or model.nodes)


def _as_text(report: dict[str, Any], most: int) -> str:
    digits = "{:.4g}".format
    event = report["event"]
    sections = [
        f"Probabilities\n{pd.Series(report['probabilities']).to_string(float_format=digits)}"
    ]
    sets = report.get("cut_sets")
    if sets is not None:
        counts = sets.attrs["count_by_order"]
        by_order = "".join(f"\n{count:>12,} of order {order}" for order, count in counts.items())
        sections.append(f"{event} has {sum(counts.values()):,} minimal cut sets{by_order}")
        lines = [
            f"{row.probability:12.4g} {', '.join(map(str, row.events))}"
            for row in sets.itertuples()
        ]
        sections += ["\n".join(["The likeliest", *lines])] if lines else []
    table = report.get("importance")
    if table is not None:
        sections.append(f"Importance\n{table.head(most).to_string(float_format=digits)}")
    return "\n\n".join(sections)


def _as_json(report: dict[str, Any], is_exact: bool) -> str:
    """JSON has no infinity, so the `rrw` of an event that is in every cut set is null."""
    found = {key: report[key] for key in ("probabilities", "event")} | {"exact": is_exact}
    sets = report.get("cut_sets")
    if sets is not None:
        found |= {
            "count_by_order": sets.attrs["count_by_order"],
            "cut_sets": sets.to_dict("records"),
        }
    table = report.get("importance")
    if table is not None:
        found["importance"] = {
            str(event): {name: x if math.isfinite(x) else None for name, x in row.items()}
            for event, row in table.to_dict("index").items()
        }
    return json.dumps(found, allow_nan=False)
