"""Plot the sampler's error against the time it is given. Needs ccinfer[plot]."""

import argparse

import instances
from matplotlib.figure import Figure

SECONDS = (0.5, 1, 2, 4, 8, 16)
FLOOR = 1e-7  # where exact answers are drawn


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    instances.add_arguments(parser, side=20)
    parser.add_argument("--output", default="convergence.png")
    arguments = parser.parse_args()

    figure = Figure(figsize=(7, 4), layout="constrained")
    ax = figure.subplots()
    for instance in instances.chosen(arguments):
        options = {"presolve": False, "memory_limit": "1G", "random_state": 0}
        errors = [instance.error(instance.fit(time_limit=s, **options)[0]) for s in SECONDS]
        ax.loglog(SECONDS, [max(error, FLOOR) for error in errors], "o-", label=instance.name)
    ax.set(xlabel="time limit, seconds", ylabel="mean Hellinger distance")
    ax.set_xticks(SECONDS, map(str, SECONDS))
    ax.minorticks_off()
    ax.axhline(FLOOR, color="grey", linewidth=0.5)
    ax.text(SECONDS[0], 1.2 * FLOOR, "exact", color="grey")
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(arguments.output, dpi=110)


if __name__ == "__main__":
    main()
