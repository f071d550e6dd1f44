"""The error reached within a time limit, on one of four tracks."""

import argparse
import math
import time

import instances

TRACKS = {
    "open": {"time_limit": 20, "memory_limit": "8G"},
    "sampler": {"time_limit": 20, "memory_limit": "1G", "presolve": False},
    "paper": {"time_limit": 60, "memory_limit": "8G", "presolve": False, "size_limit": 100_000},
    "partition": {"time_limit": 20, "memory_limit": "8G"},
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("track", choices=TRACKS)
    instances.add_arguments(parser, side=20)
    parser.add_argument("--seconds", type=float, help="in place of the track's time limit")
    parser.add_argument("--size-limit", type=int, help="in place of the track's")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_intermixed_args()
    overrides = {"time_limit": arguments.seconds, "size_limit": arguments.size_limit}
    options = TRACKS[arguments.track] | {name: value for name, value in overrides.items() if value}

    print("| Instance | Hellinger | log10 Z off by | Samples | Seconds | Verdict |")
    print("|---|---|---|---|---|---|")
    for instance in instances.chosen(arguments):
        variables = {"paper": [instance.last_variable], "partition": []}.get(arguments.track)
        started = time.monotonic()
        infer, warned = instance.fit(variables, random_state=arguments.seed, **options)
        seconds = time.monotonic() - started
        error = f"{instance.error(infer):.1e}" if variables != [] else ""
        off = abs(infer.log_partition_ - instance.log_partition) / math.log(10)
        verdict = "exact" if infer.is_exact_ else "warned" if warned else "estimate"
        cells = (
            instance.name,
            error,
            f"{off:.1e}",
            f"{infer.n_samples_:,}",
            f"{seconds:.1f}",
            verdict,
        )
        print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
