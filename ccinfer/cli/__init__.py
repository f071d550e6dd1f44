"""The `ccinfer` command. Results go to stdout, and everything else to stderr."""

import argparse
import os
import sys
import time
import warnings
from collections.abc import Hashable, Sequence
from typing import Any

from ccinfer.cli import reports
from ccinfer.cli.arguments import make_parser
from ccinfer.engine.settings import Limits
from ccinfer.errors import AllSamplesRejectedError
from ccinfer.estimator import CollapsedCompilationInference
from ccinfer.formats.models import read_model
from ccinfer.formats.uai import read_evidence
from ccinfer.model.conversion import to_network
from ccinfer.model.network import Network
from ccinfer.model.states import find_state

_NO_ANSWER, _BAD_INPUT, _INTERRUPTED = 1, 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            return _run(make_parser().parse_args(argv))
    except BrokenPipeError:  # the reader has left, as `head` does
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _NO_ANSWER
    except (ValueError, OSError) as error:
        _say(f"error: {error}")
        return _BAD_INPUT
    except (AllSamplesRejectedError, MemoryError) as error:
        _say(f"error: {str(error) or 'out of memory'}")
        return _NO_ANSWER
    except KeyboardInterrupt:
        _say("interrupted before there was an estimate")
        return _INTERRUPTED


def _run(arguments: argparse.Namespace) -> int:
    started, seconds = time.monotonic(), Limits(time_limit=arguments.time_limit).time_limit
    model = read_model(arguments.model)
    network = to_network(model)
    evidence = _evidence(arguments, network)
    variables: list[Hashable] | None = None if arguments.command == "mar" else []
    if arguments.command == "query":
        variables = list(dict.fromkeys(_variable(network, text) for text in arguments.variables))
    if seconds is not None:  # reading a large file counts too
        seconds = max(seconds / 2, seconds - int(time.monotonic() - started))

    infer, status = _estimator(arguments, model, seconds), 0
    try:
        infer.fit(variables=variables, evidence=evidence)
    except KeyboardInterrupt:
        if not getattr(infer, "history_", None):
            raise
        _say("interrupted")
        status = _INTERRUPTED

    if arguments.json:
        print(reports.as_json(infer, variables))
    elif arguments.command == "query":
        print(reports.table(infer, variables or []))
    else:
        print(
            (reports.uai_marginals if arguments.command == "mar" else reports.uai_partition)(infer)
        )
    sys.stdout.flush()
    _say(reports.status(infer))
    return status


def _estimator(
    arguments: argparse.Namespace, model: Any, seconds: float | None
) -> CollapsedCompilationInference:
    return CollapsedCompilationInference(
        model,
        backend=arguments.backend,
        size_limit=arguments.size_limit,
        policy=arguments.policy,
        order=arguments.order,
        proposal=arguments.proposal,
        presolve=not arguments.no_presolve,
        n_samples=arguments.samples,
        time_limit=seconds,
        tol=arguments.tol,
        memory_limit=arguments.memory_limit,
        n_jobs=arguments.jobs,
        random_state=arguments.seed,
        verbose=int(sys.stderr.isatty()),
    )


def _variable(network: Network, text: str) -> Hashable:
    """Find a variable by its name as text, since the variables of a UAI file are integers."""
    found = (name for name in network.names if str(name) == text.strip())
    return network.names[network.number(next(found, text))]


def _evidence(arguments: argparse.Namespace, network: Network) -> dict[Hashable, Hashable]:
    states = {}
    if arguments.evidence_file:
        states = read_evidence(arguments.evidence_file, list(map(len, network.states)))
    for pair in arguments.evidence:
        text, equals, value = pair.partition("=")
        if not equals:
            raise ValueError(f"--evidence takes NAME=STATE, not {pair!r}.")
        name = _variable(network, text)
        variable = network.number(name)
        state = find_state(name, network.states[variable], value)
        if states.setdefault(variable, state) != state:
            raise ValueError(f"The variable {name!r} is observed in two different states.")
    return {network.names[v]: network.states[v][state] for v, state in states.items()}


def _say(message: str) -> None:
    print("ccinfer:", *message.split(), file=sys.stderr)
