"""How many times as fast an exact answer is with two jobs, within the same memory limit."""

import argparse
import time
import warnings
from pathlib import Path

import instances
import numpy as np
from families import FAMILIES

from ccinfer import CollapsedCompilationInference, read_model


def problem(name):
    if name in FAMILIES or ":" in name:
        family, _, side = name.partition(":")
        return FAMILIES[family](int(side or 22), np.random.default_rng(0))
    return read_model(name), instances.evidence_of(Path(name.removesuffix(".gz")))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="+", help="UAI files, or families such as spin_glass:22")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--memory", default="4G")
    parser.add_argument("--no-presolve", action="store_true")
    parser.add_argument("--total", action="store_true", help="ask for log Z alone")
    arguments = parser.parse_intermixed_args()
    options = {
        "time_limit": 180,
        "memory_limit": arguments.memory,
        "presolve": not arguments.no_presolve,
    }
    warnings.simplefilter("ignore")
    print("| Model | Method | One job | Two jobs | Speed-up | In each run |")
    for name in arguments.names:
        (model, evidence), seconds = problem(name), np.empty((arguments.runs, 2))
        for run, more in np.ndindex(seconds.shape):
            infer = CollapsedCompilationInference(
                model, n_jobs=1 + more, random_state=run, **options
            )
            started = time.perf_counter()
            infer.fit(variables=[] if arguments.total else None, evidence=evidence)
            seconds[run, more] = time.perf_counter() - started if infer.is_exact_ else np.inf
        one, two = np.median(seconds, axis=0)
        each = ", ".join(f"{alone / shared:.2f}" for alone, shared in seconds)
        times = f"{one:.1f} s | {two:.1f} s | {one / two:.2f} | {each}"
        print(f"| {Path(name).name} | {infer.method_} | {times} |", flush=True)


if __name__ == "__main__":
    main()
