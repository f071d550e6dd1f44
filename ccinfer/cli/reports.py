"""An estimator's results as text."""

import json
import math
from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from ccinfer import CollapsedCompilationInference


def uai_marginals(infer: CollapsedCompilationInference) -> str:
    rows = [factor.values.tolist() for factor in infer.marginals_.values()]
    numbers = [len(rows)]
    for row in rows:
        numbers += [len(row), *row]
    return "MAR\n" + " ".join(map(repr, numbers))


def uai_partition(infer: CollapsedCompilationInference) -> str:
    return f"PR\n{infer.log_partition_ / math.log(10)!r}"


def uai_explanation(positions: Mapping[int, int]) -> str:
    return "MPE\n" + " ".join(map(str, [len(positions), *positions.values()]))


def uai_marginal_map(positions: Mapping[int, int]) -> str:
    numbers = [len(positions)]
    for variable, state in positions.items():
        numbers += [variable, state]
    return "MMAP\n" + " ".join(map(str, numbers))


def uai_ranking(results: Sequence[str]) -> str:
    """Join several results in the UAI format, keeping only the first one's heading."""
    return "\n".join([results[0], *(result.partition("\n")[2] for result in results[1:])])


def ranking_as_json(
    assignments: Sequence[Mapping[Hashable, Hashable]], logs: Sequence[float], *, is_exact: bool
) -> str:
    listed = [
        {"assignment": _as_strings(states), "log_probability": value}
        for states, value in zip(assignments, logs, strict=True)
    ]
    return json.dumps({"explanations": listed, "exact": is_exact}, allow_nan=False)


def explanation_as_json(
    infer: CollapsedCompilationInference, states: Mapping[Hashable, Hashable]
) -> str:
    result = {
        "assignment": _as_strings(states),
        "log_probability": finite_or_none(infer.log_probability_),
        "log_probability_bounds": list(map(finite_or_none, infer.log_probability_bounds_)),
        "exact": infer.is_exact_,
        "n_samples": infer.n_samples_,
    }
    return json.dumps(result, allow_nan=False)


def search_status(infer: CollapsedCompilationInference) -> str:
    """Say whether a search has proved its result, and otherwise give its bounds."""
    if infer.is_exact_:
        return "exact"
    lower, upper = (bound / math.log(10) for bound in infer.log_probability_bounds_)
    is_known = not math.isnan(infer.log_probability_)
    value = f"{infer.log_probability_ / math.log(10):.8g}" if is_known else f"at least {lower:.8g}"
    samples = f"the best of {infer.n_samples_:,} samples"
    return f"{samples} has a log10 value of {value}, and none has more than {upper:.8g}"


def table(infer: CollapsedCompilationInference, variables: Sequence[Hashable]) -> str:
    """Lay out marginals and their intervals in aligned columns."""
    rows = [("variable", "state", "probability", "95% interval")]
    marginals = infer.marginals_
    for name in variables:
        factor = marginals[name]
        columns = factor.state_names[name], factor.values, *infer.confidence_interval(name)
        for state, p, low, high in zip(*columns, strict=True):
            interval = "exact" if infer.is_exact_ else f"[{low:.6f}, {high:.6f}]"
            probability = f"{p:.6f}" if p == 0 or p > 1e-4 else f"{p:.2e}"
            rows.append((str(name), str(state), probability, interval))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def as_json(infer: CollapsedCompilationInference, variables: Sequence[Hashable] | None) -> str:
    marginals = {}
    intervals = {}
    factors = infer.marginals_
    for name in factors if variables is None else variables:
        states = list(map(str, factors[name].state_names[name]))
        marginals[str(name)] = dict(zip(states, factors[name].values.tolist(), strict=True))
        low, high = infer.confidence_interval(name)
        bounds = np.column_stack([low, high]).tolist()
        intervals[str(name)] = dict(zip(states, bounds, strict=True))
    result = {
        "marginals": marginals,
        "intervals": intervals,
        "log_partition": infer.log_partition_,
        "log_partition_error": finite_or_none(infer.log_partition_error_),
        "exact": infer.is_exact_,
        "n_samples": infer.n_samples_,
    }
    return json.dumps(result, allow_nan=False)


def status(infer: CollapsedCompilationInference, *, is_partition: bool) -> str:
    """Say whether the result is exact, and otherwise how wide its interval is."""
    if infer.is_exact_:
        return "exact"
    samples = f"an estimate from {infer.n_samples_:,} samples"
    margin = infer.history_[-1]["margin"]
    if not math.isfinite(margin):
        return f"{samples}; its error cannot be judged yet"
    if is_partition:
        return f"{samples}; the 95% interval is +-{margin / math.log(10):.2g} in log10 Z"
    return f"{samples}; the widest 95% interval is +-{margin:.2g}"


def _as_strings(states: Mapping[Hashable, Hashable]) -> dict[str, str]:
    return {str(name): str(state) for name, state in states.items()}


def finite_or_none(number: float) -> float | None:
    """JSON has neither infinity nor NaN."""
    return number if math.isfinite(number) else None
