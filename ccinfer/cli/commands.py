"""What each command does. Results go to stdout, and everything else to stderr."""

import argparse
import itertools
import math
import re
import sys
import time
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import pandas as pd
from pgmpy.models import DynamicBayesianNetwork

from ccinfer import (
    CollapsedCompilationInference,
    ImpossibleEvidenceError,
    read_model,
)
from ccinfer.cli import reports
from ccinfer.cli.explain import explain
from ccinfer.errors import UnknownStateError
from ccinfer.formats.models import Model
from ccinfer.formats.spreadsheet import Sheet, read_sheet, write_sheet
from ccinfer.formats.uai import read_evidence, read_query
from ccinfer.inspection import top_explanations
from ccinfer.model.conversion import to_network
from ccinfer.model.dynamic import unroll, warn_of_static
from ccinfer.model.spelling import listed, no_such_variable
from ccinfer.model.states import StateFinder, find_state, split_states

_StatesReport = Callable[[Mapping[int, int]], str]
"""Formats an assignment, given as the position of each variable and of its state."""

_READING_AND_WRITING = 1.25  # times the time spent reading, since the result must be written too


def say(message: str) -> None:
    """Print a message to stderr, on one line."""
    print("ccinfer:", *message.split(), file=sys.stderr)


class Command:
    """A model, its evidence and an estimator, as the arguments describe them.

    Each public method runs the command of the same name.
    """

    def __init__(self, arguments: argparse.Namespace) -> None:
        started = time.monotonic()
        seconds = arguments.time_limit
        self.arguments = arguments
        self.was_interrupted = False
        self.original_model = read_model(arguments.model)
        self.model = _unrolled(self.original_model, arguments)
        self.infer = _estimator(arguments, self.model)
        self.names = list(self.model.nodes)
        observed = self._read_evidence_file(arguments.evidence_file)
        self.evidence = self._read_states("--evidence", arguments.evidence, observed)
        self.do = self._read_states("--do", arguments.do, {})
        if seconds is not None and seconds > 0:
            # Reading a large file counts toward the time limit.
            # Whole seconds leave the plan for a small file the same from run to run.
            overhead = int(_READING_AND_WRITING * (time.monotonic() - started))
            self.infer.time_limit = max(seconds / 2, seconds - overhead)

    def query(self) -> None:
        named = self.arguments.variables or self.model.graph.get("queries")
        if not named:
            raise ValueError(f"Name the variables to query. They are {listed(self.names)}.")
        variables = list(dict.fromkeys(map(self._variable, named)))
        self._fit(variables, lambda infer: reports.table(infer, variables))

    def mar(self) -> None:
        self._fit(None, reports.uai_marginals)

    def pr(self) -> None:
        self._fit([], reports.uai_partition)

    def mpe(self) -> None:
        if self.arguments.top is not None:
            self._rank(None, reports.uai_explanation)
            return
        states = self.do | self.evidence | self._search(None)
        self._report_search({name: states[name] for name in self.names}, reports.uai_explanation)

    def mmap(self) -> None:
        path = self.arguments.query_file
        named = self.arguments.variables
        if bool(path) == bool(named):
            raise ValueError("Name the variables, or give --query-file, but not both.")
        variables = list(dict.fromkeys(map(self._variable, named)))
        if path:
            variables = [self.names[number] for number in read_query(path, len(self.names))]
        if self.arguments.top is not None:
            self._rank(variables, reports.uai_marginal_map)
        else:
            self._report_search(self._search(variables), reports.uai_marginal_map)

    def explain(self) -> None:
        target = self._variable(self.arguments.target)
        text = self.arguments.state
        states = self._states[target]
        state = states[-1] if text is None else states[find_state(target, states, _as_utf8(text))]
        if self.arguments.top < 1:
            raise ValueError(f"--top must be a positive integer, not {self.arguments.top}.")
        explained = explain(self.infer, target, state, self.evidence, self.do, self.original_model)
        report = explained.as_json if self.arguments.json else explained.as_text
        print(report(self.arguments.top), flush=True)
        say("exact" if explained.is_exact else "estimates, with their standard errors")

    def predict(self) -> None:
        path = self.arguments.rows
        targets = list(map(self._variable, self.arguments.target))
        rows, others = read_rows(path, self._states, self.arguments.encoding)
        if len(others.columns):
            say(f"columns that are not variables are only copied: {listed(list(others.columns))}")
        both = [name for name in self.evidence if name in rows.columns]
        if both:
            raise ValueError(f"{listed(both)} is observed both in {path} and on the command line.")
        rows = rows.loc[:, [name not in targets for name in rows.columns]].copy()
        for name, state in self.evidence.items():
            rows[name] = pd.Series([state] * len(rows), rows.index, object)
        try:
            posteriors = self.infer.predict_proba(rows, targets, do=self.do)
        except (ImpossibleEvidenceError, UnknownStateError) as error:
            raise ValueError(f"{path} (rows are numbered by line): {error}") from error
        write_sheet(pd.concat([others, posteriors], axis=1), sys.stdout)
        sys.stdout.flush()
        say("exact" if posteriors.attrs["exact"] else "some rows are estimates")

    def _fit(
        self,
        variables: list[Hashable] | None,
        report: Callable[[CollapsedCompilationInference], str],
    ) -> None:
        """Estimate the marginals of `variables`, or of all for None, and print them."""
        with self._surviving_ctrl_c():
            checkpoint = self.arguments.checkpoint
            self.infer.fit(
                variables=variables, evidence=self.evidence, do=self.do, checkpoint=checkpoint
            )
        text = reports.as_json(self.infer, variables) if self.arguments.json else report(self.infer)
        print(text, flush=True)
        # `pr` can resume a checkpoint that tracks marginals, and the margin is then theirs.
        say(reports.status(self.infer, is_partition=variables == [] and not self.infer.marginals_))

    def _search(self, variables: list[Hashable] | None) -> dict[Hashable, Hashable]:
        """Return the most probable states of `variables`, or of all for None."""
        ask = partial(self.infer.map_query, variables, self.evidence, do=self.do)
        with self._surviving_ctrl_c():
            return ask(checkpoint=self.arguments.checkpoint)
        return ask()  # reached after Ctrl-C, when it only reads the best so far

    def _rank(self, variables: list[Hashable] | None, report: _StatesReport) -> None:
        """Print the `--top` most probable assignments."""
        if self.arguments.checkpoint:
            raise ValueError("--top cannot be combined with --checkpoint.")
        frame = top_explanations(
            self.infer, self.arguments.top, variables, self.evidence, do=self.do
        )
        known = {} if variables else self.do | self.evidence
        is_exact = frame.attrs["exact"]
        # The variables' columns come first, and the log probability is the next.
        variable_count = frame.shape[1] - (1 if is_exact else 2)
        assignments = []
        for row in frame.itertuples(index=False):
            states = known | dict(zip(frame.columns, row[:variable_count], strict=False))
            assignments.append({name: states[name] for name in variables or self.names})
        logs = frame.iloc[:, variable_count].tolist()
        if self.arguments.json:
            print(reports.ranking_as_json(assignments, logs, is_exact=is_exact), flush=True)
        else:
            results = [report(self._positions(states)) for states in assignments]
            print(reports.uai_ranking(results), flush=True)
        values = ", ".join(f"{value / math.log(10):.8g}" for value in logs)
        say(f"{'exact' if is_exact else 'the best found'}; their log10 values are {values}")

    def _positions(self, states: Mapping[Hashable, Hashable]) -> dict[int, int]:
        """Number the variables and their states, as the UAI formats do."""
        numbers = {name: number for number, name in enumerate(self.names)}
        return {numbers[name]: self._states[name].index(state) for name, state in states.items()}

    def _report_search(self, states: dict[Hashable, Hashable], report: _StatesReport) -> None:
        if self.arguments.json:
            print(reports.explanation_as_json(self.infer, states), flush=True)
        else:
            print(report(self._positions(states)), flush=True)
        say(reports.search_status(self.infer))

    @contextmanager
    def _surviving_ctrl_c(self) -> Iterator[None]:
        """Carry on with the answer so far, if there is one."""
        try:
            yield
        except KeyboardInterrupt:
            if not getattr(self.infer, "history_", None):
                raise
            say("interrupted")
            self.was_interrupted = True

    @cached_property
    def _states(self) -> dict[Hashable, list[Hashable]]:
        return dict(self.model.states)

    @cached_property
    def _by_text(self) -> dict[str, Hashable]:
        """The variables of a UAI file are integers."""
        return {str(name): name for name in self.names}

    def _variable(self, text: str) -> Hashable:
        text = _as_utf8(text).strip()
        if text not in self._by_text:
            raise no_such_variable(text, self.names)
        return self._by_text[text]

    def _read_evidence_file(self, path: Path | None) -> dict[Hashable, Hashable]:
        if not path or not path.stat().st_size:
            return {}
        cardinalities = [len(self._states[name]) for name in self.names]
        observed = {}
        for variable, state in read_evidence(path, cardinalities).items():
            name = self.names[variable]
            observed[name] = self._states[name][state]
        return observed

    def _read_states(
        self, option: str, pairs: list[str], states: dict[Hashable, Any]
    ) -> dict[Hashable, Any]:
        """Add each `NAME=STATE` to `states`, and return that. Several states become a set."""
        for pair in pairs:
            text, equals, value = _as_utf8(pair).partition("=")
            if not equals:
                raise ValueError(f"{option} takes NAME=STATE, not {pair!r}.")
            name = self._variable(text)
            known = self._states[name]
            state: Any
            values = split_states(known, value)
            if isinstance(values, list):
                state = set(itertools.compress(known, StateFinder(name, known).find_all(values)))
            else:
                state = known[find_state(name, known, value)]
            if states.setdefault(name, state) != state:
                raise ValueError(f"The variable {name!r} is observed in two different states.")
        return states


def read_rows(
    path: Path, states: Mapping[Hashable, Sequence[Hashable]], encoding: str | None
) -> Sheet:
    """Read rows of evidence from a CSV file. A cell such as `low|mid` becomes a list."""
    sheet = read_sheet(path, list(states), encoding)
    for index, (name, column) in enumerate(list(sheet.evidence.items())):
        cells = {text: split_states(states[name], text) for text in column.dropna().unique()}
        parsed = pd.Series(list(map(cells.get, column)), column.index, object)
        sheet.evidence.isetitem(index, parsed)
    return sheet


def _unrolled(model: Model, arguments: argparse.Namespace) -> Model:
    """Unroll a dynamic network, with names such as `rain@2`, as far as it or an argument says."""
    if not isinstance(model, DynamicBayesianNetwork):
        return model
    named = [getattr(arguments, option, ()) for option in ("variables", "target")]
    named += [pair.partition("=")[0] for pair in (*arguments.evidence, *arguments.do)]
    times = re.findall(r"@(\d+)", str(named))
    slices = max([2, model.graph["slices"], *(int(time) + 1 for time in times)])
    network = unroll(to_network(model), slices)
    pairs: Any = network.names
    names = [f"{node}@{time}" for node, time in pairs]
    set_by_do = {_as_utf8(pair).partition("=")[0].strip() for pair in arguments.do}
    warn_of_static(network, [v for v, name in enumerate(names) if name in set_by_do])
    return replace(network.record, names=names).build()


def _as_utf8(argument: str) -> str:
    """Recover the UTF-8 that an ASCII locale has passed on as loose bytes."""
    return argument.encode(errors="surrogateescape").decode(errors="replace")


def _estimator(arguments: argparse.Namespace, model: Model) -> CollapsedCompilationInference:
    return CollapsedCompilationInference(
        model,
        backend=arguments.backend,
        size_limit=arguments.size_limit,
        policy=arguments.policy,
        order=arguments.order,
        proposal=arguments.proposal,
        presolve=not arguments.no_presolve,
        n_samples=arguments.samples,
        time_limit=arguments.time_limit,
        method=arguments.method,
        numbers=arguments.numbers,
        tol=arguments.tol,
        memory_limit=arguments.memory_limit,
        n_jobs=arguments.jobs,
        random_state=arguments.seed,
        verbose=int(arguments.verbose or sys.stderr.isatty()),
    )
