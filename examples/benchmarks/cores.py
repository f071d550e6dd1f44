"""How many times as fast an exact answer is with two jobs, within the same memory limit.

Two virtual cores are often two halves of a real one, so that each is slower while the other works.
The second speed-up allows for that: its one job runs beside a busy process.
"""

import argparse
import subprocess
import sys
import time
import warnings
from contextlib import contextmanager, nullcontext
from pathlib import Path

import instances
import numpy as np
from families import FAMILIES

from ccinfer import CollapsedCompilationInference, read_model


@contextmanager
def other_core_busy():
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as process:
        try:
            yield
        finally:
            process.kill()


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
        "time_limit": 90,
        "memory_limit": arguments.memory,
        "presolve": not arguments.no_presolve,
    }
    ways = (1, nullcontext), (1, other_core_busy), (2, nullcontext)
    warnings.simplefilter("ignore")
    print("| Model | Method | One job | Beside a busy core | Two jobs | Speed-ups |")
    for name in arguments.names:
        (model, evidence), seconds = problem(name), np.empty((arguments.runs, len(ways)))
        for run, way in np.ndindex(seconds.shape):
            jobs, surroundings = ways[way]
            infer = CollapsedCompilationInference(model, n_jobs=jobs, random_state=run, **options)
            with surroundings():
                started = time.perf_counter()
                infer.fit(variables=[] if arguments.total else None, evidence=evidence)
                seconds[run, way] = time.perf_counter() - started if infer.is_exact_ else np.inf
        one, beside, two = np.median(seconds, axis=0)
        times = f"{one:.1f} s | {beside:.1f} s | {two:.1f} s | {one / two:.2f}, {beside / two:.2f}"
        print(f"| {Path(name).name} | {infer.method_} | {times} |", flush=True)


if __name__ == "__main__":
    main()
