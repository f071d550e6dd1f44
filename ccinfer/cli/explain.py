"""`ccinfer explain`: a posterior, and three tables that say why."""

import json
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import pandas as pd
from pgmpy.models import DynamicBayesianNetwork

from ccinfer import CollapsedCompilationInference
from ccinfer.formats.models import Model
from ccinfer.inspection import evidence_impact, mutual_information, sensitivity

_QUESTIONS = 4  # the posterior and the three tables, which share the time limit


class Explained(NamedTuple):
    tables: dict[str, tuple[str, pd.DataFrame]]
    """By their keys in JSON, with their headings."""
    is_exact: bool

    def as_text(self, max_rows: int) -> str:
        sections = []
        for heading, rows in self._shortened(max_rows).values():
            if len(rows):
                table = _with_parents(rows).to_string(index=False, float_format="{:.4g}".format)
                sections.append(f"{heading}\n{table}")
        return "\n\n".join(sections)

    def as_json(self, max_rows: int) -> str:
        result: dict[str, Any] = {}
        for key, (_, rows) in self._shortened(max_rows).items():
            result[key] = [
                {column: _json_value(column, value) for column, value in row.items()}
                for row in rows.to_dict("records")
            ]
        result["exact"] = self.is_exact
        return json.dumps(result, allow_nan=False)

    def _shortened(self, max_rows: int) -> dict[str, tuple[str, pd.DataFrame]]:
        return {
            key: (heading, rows if key == "posterior" else rows.head(max_rows))
            for key, (heading, rows) in self.tables.items()
        }


def explain(
    infer: CollapsedCompilationInference,
    target: Hashable,
    state: Hashable,
    evidence: Mapping[Hashable, Any],
    do: Mapping[Hashable, Any],
    original_model: Model,
) -> Explained:
    """Return the posterior of `target`, and the tables. Derivatives are only given for CPDs.

    `original_model` is the model as it was read, which `infer` holds unrolled if it is dynamic.
    """
    if infer.time_limit:
        infer.time_limit = infer.time_limit / _QUESTIONS
    marginal = infer.query([target], evidence, do=do)
    assert not isinstance(marginal, dict)
    posterior = pd.DataFrame(
        {"state": marginal.state_names[target], "probability": marginal.values}
    )
    is_exact = infer.is_exact_
    if not is_exact:
        posterior["low"], posterior["high"] = infer.confidence_interval(target)
    nats = mutual_information(infer, target, evidence=evidence, do=do)
    information = nats.reset_index()
    if not nats.attrs["exact"]:
        information["standard_error"] = list(nats.attrs["standard_error"].values())
    impact = evidence_impact(infer, target, evidence, do=do)
    tables = {
        "posterior": (f"The posterior of {target}", posterior),
        "mutual_information": ("What to observe next, in nats", information),
        "evidence_impact": ("The posterior without each finding", impact.reset_index()),
    }
    if hasattr(infer.model, "cpds"):
        if isinstance(original_model, DynamicBayesianNetwork):
            derivatives = _sensitivity_over_time(infer(original_model), target, state, evidence, do)
        else:
            derivatives = sensitivity(infer, target, state, evidence, do=do)
        tables["sensitivity"] = f"The derivatives of P({target} = {state})", derivatives
        is_exact = is_exact and derivatives.attrs["exact"]
    return Explained(tables, is_exact and nats.attrs["exact"] and impact.attrs["exact"])


def _sensitivity_over_time(
    infer: CollapsedCompilationInference,
    target: Hashable,
    state: Hashable,
    evidence: Mapping[Hashable, Any],
    do: Mapping[Hashable, Any],
) -> pd.DataFrame:
    """The derivatives are by the file's own CPDs, each of which serves many slices."""

    def as_pair(name: Hashable) -> Hashable:
        node, _, time = str(name).rpartition("@")
        return node, int(time)

    def as_text(pair: Any) -> str:
        return f"{pair[0]}@{pair[1]}"

    evidence = {as_pair(name): value for name, value in evidence.items()}
    do = {as_pair(name): value for name, value in do.items()}
    derivatives = sensitivity(infer, as_pair(target), state, evidence, do=do)
    derivatives["variable"] = list(map(as_text, derivatives["variable"]))
    parents = derivatives.attrs["parents"].items()
    derivatives.attrs["parents"] = {as_text(v): tuple(map(as_text, named)) for v, named in parents}
    return derivatives


def _with_parents(rows: pd.DataFrame) -> pd.DataFrame:
    """Write out whose states are given."""
    if "given" not in rows or "parents" not in rows.attrs:
        return rows
    texts = []
    for variable, given in zip(rows["variable"], rows["given"], strict=True):
        pairs = zip(rows.attrs["parents"][variable], given, strict=True)
        text = ", ".join(f"{parent}={state}" for parent, state in pairs if state is not None)
        texts.append(text or ("leak" if given else ""))
    return rows.assign(given=texts)


def _json_value(column: Hashable, value: Any) -> Any:
    """Names are text, as in the other commands, and a number that is not finite is null."""
    if column == "given":
        return [None if state is None else str(state) for state in value]
    if column in ("variable", "state"):
        return str(value)
    return value if abs(value) < float("inf") else None
