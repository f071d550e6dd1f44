"""How often 95% intervals hold the truth, over seeded runs that end inexact."""

import argparse

import instances
import known_truths
import numpy as np
from families import FAMILIES
from twins import TWINS

BUDGETS = [(300, 100), (2000, 400), (300, 2000), (4000, 150)]  # size limit, samples
TIGHT = "200K"  # so that the default method cannot sum a small model exactly


def one_run(family, seed, side, options):
    """Return None for a run that ends exact."""
    instance = instances.generate(family, side, seed)
    size_limit, n_samples = BUDGETS[seed % len(BUDGETS)]
    budget = {"size_limit": size_limit, "n_samples": n_samples, "random_state": seed}
    if options["method"] == "auto":  # a size limit would ask for collapsed compilation alone
        budget = {"n_samples": n_samples, "random_state": seed, "memory_limit": TIGHT}
    infer, warned = instance.fit(presolve=False, **budget | options)
    if infer.is_exact_:
        return None
    states = []  # covered, error, half-width
    for name, factor in infer.marginals_.items():
        truth = instance.marginals.get(name)
        if truth is not None and truth.max() < 1:
            low, high = infer.confidence_interval(name)
            covered = (low - 1e-12 <= truth) & (truth <= high + 1e-12)
            states += zip(covered, factor.values - truth, (high - low) / 2, strict=True)
    off = abs(infer.log_partition_ - instance.log_partition)
    return (
        seed % len(BUDGETS),
        np.array(states),
        off <= 2.2 * infer.log_partition_error_ + 1e-9,
        instance.error(infer),
        warned,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=[*FAMILIES, *TWINS, *known_truths.FAMILIES])
    parser.add_argument("--runs", type=int, default=40, help="for each family")
    parser.add_argument("--side", type=int, default=10)
    parser.add_argument(
        "--seconds", type=float, help="a time limit in place of a number of samples"
    )
    parser.add_argument("--method", default="auto")
    arguments = parser.parse_args()

    print(
        "| Family | Inexact runs | Coverage | Half-width / RMSE | log Z covered "
        "| Warned | Silent and off by 0.05 |"
    )
    print("|---|---|---|---|---|---|---|")
    all_z_covered = []
    for name in arguments.families:
        options = {"time_limit": arguments.seconds, "n_samples": None} if arguments.seconds else {}
        options["method"] = arguments.method
        runs = [one_run(name, s, arguments.side, options) for s in range(arguments.runs)]
        if not any(runs):
            print(f"| {name} | 0 |")
            continue
        budgets, states, z_covered, hellinger, warned = zip(*filter(None, runs), strict=True)
        all_z_covered += z_covered
        coverage = np.mean([rows[:, 0].mean() for rows in states])
        pairs = list(zip(budgets, states, strict=True))
        pools = [np.vstack([rows for b, rows in pairs if b == budget]) for budget in set(budgets)]
        widths = [np.median(rows[:, 2]) / np.sqrt(np.mean(rows[:, 1] ** 2)) for rows in pools]
        silent = sum(h > 0.05 and not w for h, w in zip(hellinger, warned, strict=True))
        print(
            f"| {name} | {len(states)} | {coverage:.1%} | {np.median(widths):.1f} "
            f"| {np.mean(z_covered):.0%} | {sum(warned)} | {silent} |",
            flush=True,
        )
    print(f"log Z is covered in {np.mean(all_z_covered):.1%} of {len(all_z_covered)} runs.")


if __name__ == "__main__":
    main()
