"""The flat kernel against PySDD's own counting, and samples a second, on one core."""

import argparse
import time

import instances
import numpy as np

from ccinfer.backends.sdd.formulas import Numbering
from ccinfer.backends.sdd.shared import compile_sdd, encode_blueprint
from ccinfer.backends.sdd.stack import DeepStack
from ccinfer.compiled.base import Batch
from ccinfer.support.budget import Budget
from ccinfer.support.steps import finish

ROWS = 256


def fastest(*functions):
    """Take turns, so that a busy moment of the machine hits every function alike."""
    seconds = np.zeros((7, len(functions)))
    for row in seconds:
        for column, function in enumerate(functions):
            started = time.perf_counter()
            function()
            row[column] = time.perf_counter() - started
    return seconds.min(axis=0)


def compare_kernels(instance, size_limit):
    """Time all marginals on the circuit that a real run uses, which takes the library's insides."""
    run = instance.fit(presolve=False, size_limit=size_limit, n_samples=8, time_limit=60)[0]._work
    flat = run.parts[0].leader.pool.worker_state(Budget()).circuit
    blueprint = flat.signature
    numbering = Numbering(blueprint.graph, blueprint.tree, encode_blueprint(blueprint).factors)
    rng = np.random.default_rng(0)
    rows = rng.integers(blueprint.graph.shape(blueprint.given), size=(ROWS, len(blueprint.given)))

    def measure():
        node = finish(compile_sdd(blueprint, numbering, Budget()), Budget())
        counter, weights = node.wmc(log_mode=True), rng.normal(size=2 * numbering.count)

        def by_pysdd():
            counter.set_literal_weights_from_array(weights)
            counter.propagate()
            return [counter.literal_pr(n) for n in range(1, blueprint.offsets[-1] + 1)]

        return node.size(), *fastest(by_pysdd, lambda: flat.gradient(Batch(rows), Budget()))

    size, theirs, ours = DeepStack(numbering.vtree.depth).run(measure)
    print(
        f"{size:,} edges: PySDD {theirs * 1e3:.1f} ms, flat kernel {ours / ROWS * 1e3:.3f} ms "
        f"for each weight vector ({theirs / ours * ROWS:.0f}x)"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    instances.add_arguments(parser, side=20)
    parser.add_argument("--seconds", type=float, default=30)
    arguments = parser.parse_args()
    for instance in instances.chosen(arguments):
        print(instance.name)
        for size_limit in (200_000, 600_000):
            compare_kernels(instance, size_limit)
        options = {"presolve": False, "size_limit": 100_000, "time_limit": arguments.seconds}
        for policy in ("auto", "frontier_distance", "min_entropy", "rb_variance"):
            started = time.monotonic()
            infer, _ = instance.fit(
                [instance.last_variable], policy=policy, random_state=0, **options
            )
            rate = infer.n_samples_ / (time.monotonic() - started)
            print(f"policy={policy}: {rate:,.2f} samples a second")


if __name__ == "__main__":
    main()
