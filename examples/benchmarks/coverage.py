"""How often 95% intervals hold the truth, over seeded runs that end inexact."""

import argparse
import warnings

import numpy as np
from families import FAMILIES

from ccinfer import CollapsedCompilationInference

BUDGETS = [(300, 100), (2000, 400), (300, 2000), (4000, 150)]  # size limit, samples


def one_run(family, seed, side, options):
    """Return the errors and half-widths of every uncertain state, and more. None if exact."""
    model, evidence = family(side, np.random.default_rng(seed))
    exact = CollapsedCompilationInference(model).fit(evidence=evidence)
    size_limit, n_samples = BUDGETS[seed % len(BUDGETS)]
    budget = {"size_limit": size_limit, "n_samples": n_samples, "random_state": seed}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        infer = CollapsedCompilationInference(model, presolve=False, **budget | options)
        infer.fit(evidence=evidence)
    if infer.is_exact_:
        return None
    rows, hellinger, found = [], [], infer.marginals_
    for name, factor in exact.marginals_.items():
        truth, estimate = factor.values, found[name].values
        if truth.max() < 1:
            low, high = infer.confidence_interval(name)
            covered = (low - 1e-12 <= truth) & (truth <= high + 1e-12)
            rows += zip(covered, estimate - truth, (high - low) / 2, strict=True)
            hellinger.append(np.linalg.norm(np.sqrt(estimate) - np.sqrt(truth)) / np.sqrt(2))
    z_covered = abs(infer.log_partition_ - exact.log_partition_) <= 2.2 * infer.log_partition_error_
    return np.array(rows), z_covered, np.mean(hellinger), bool(caught)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=list(FAMILIES))
    parser.add_argument("--runs", type=int, default=40, help="for each family")
    parser.add_argument("--side", type=int, default=10)
    parser.add_argument("--policy", default="auto")
    arguments = parser.parse_args()

    print(
        "| Family | Inexact runs | Coverage | Half-width / RMSE | log Z covered | Warned | Silent and off by 0.05 |"
    )
    print("|---|---|---|---|---|---|---|")
    for name in arguments.families:
        options = {"policy": arguments.policy}
        runs = [one_run(FAMILIES[name], s, arguments.side, options) for s in range(arguments.runs)]
        states, z_covered, hellinger, warned = zip(*filter(None, runs), strict=True)
        coverage = np.mean([rows[:, 0].mean() for rows in states])
        widths = [np.median(rows[:, 2]) / np.sqrt(np.mean(rows[:, 1] ** 2)) for rows in states]
        silent = sum(h > 0.05 and not w for h, w in zip(hellinger, warned, strict=True))
        print(
            f"| {name} | {len(states)} | {coverage:.1%} | {np.median(widths):.1f} "
            f"| {np.mean(z_covered):.0%} | {sum(warned)} | {silent} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
