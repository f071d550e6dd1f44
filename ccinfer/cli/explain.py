"""`ccinfer explain`: a posterior, and three tables that say why."""

import json
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import pandas as pd
from pgmpy.models import DynamicBayesianNetwork

from ccinfer import CollapsedCompilationInference
from ccinfer.inspection import evidence_impact, mutual_information, sensitivity


class Explained(NamedTuple):
    tables: dict[str, tuple[str, pd.DataFrame]]
    """By their keys in JSON, with their headings."""
    is_exact: bool

    def as_text(self, most: int) -> str:
        digits = "{:.4g}".format
        return "\n\n".join(
            f"{heading}\n{_with_parents(rows).to_string(index=False, float_format=digits)}"
            for heading, rows in self._shortened(most).values()
            if len(rows)
        )

    def as_json(self, most: int) -> str:
        found: dict[str, Any] = {
            key: [
                {column: _plain(column, value) for column, value in row.items()}
                for row in rows.to_dict("records")
            ]
            for key, (_, rows) in self._shortened(most).items()
        }
        return json.dumps(found | {"exact": self.is_exact}, allow_nan=False)

    def _shortened(self, most: int) -> dict[str, tuple[str, pd.DataFrame]]:
        return {
            key: (heading, rows if key == "posterior" else rows.head(most))
            for key, (heading, rows) in self.tables.items()
        }


def explain(
    infer: CollapsedCompilationInference,
    target: Hashable,
    state: Hashable,
    evidence: Mapping[Hashable, Any],
    do: Mapping[Hashable, Any],
    source: Any,
) -> Explained:
    """The four questions share the time limit. The derivatives are only given for CPDs.

    `source` is the model as it was read, which `infer` holds unrolled if it is dynamic.
    """
    infer.time_limit = infer.time_limit and infer.time_limit / 4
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
        if isinstance(source, DynamicBayesianNetwork):
            slopes = _sensitivity_over_time(infer(source), target, state, evidence, do)
        else:
            slopes = sensitivity(infer, target, state, evidence, do=do)
        tables["sensitivity"] = f"The derivatives of P({target} = {state})", slopes
        is_exact = is_exact and slopes.attrs["exact"]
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
    slopes = sensitivity(infer, as_pair(target), state, evidence, do=do)
    slopes["variable"] = list(map(as_text, slopes["variable"]))
    parents = slopes.attrs["parents"].items()
    slopes.attrs["parents"] = {as_text(v): tuple(map(as_text, named)) for v, named in parents}
    return slopes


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


def _plain(column: Hashable, value: Any) -> Any:
    """Names are text, as in the other commands."""
    if column == "given":
        return [None if state is None else str(state) for state in value]
    if column in ("variable", "state"):
        return str(value)
    return value if abs(value) < float("inf") else None
