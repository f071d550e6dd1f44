"""`ccinfer learn`: from a model and a CSV file to a BIF file."""

import argparse
import sys

import pandas as pd
from pgmpy.models import DynamicBayesianNetwork

from ccinfer import (
    CollapsedCompilationInference,
    ImpossibleEvidenceError,
    learn_parameters,
    read_model,
)
from ccinfer.cli.commands import read_rows, say
from ccinfer.errors import UnknownStateError
from ccinfer.formats.bif_writer import check_names, write_bif
from ccinfer.model.conversion import to_network
from ccinfer.model.spelling import listed


def learn(arguments: argparse.Namespace) -> None:
    model = read_model(arguments.model)
    path = arguments.rows
    output = arguments.output
    if isinstance(model, DynamicBayesianNetwork):
        raise ValueError("BIF cannot hold a DynamicBayesianNetwork. Use learn_parameters on it.")
    check_names(to_network(model).record)
    if output.is_dir() or not output.parent.is_dir():
        raise ValueError(f"Cannot write {output}: name a file in a folder that exists.")
    if output.exists() and output.samefile(path):
        raise ValueError(f"Writing to {output} would overwrite the rows.")
    rows, others = read_rows(path, model.states, arguments.encoding)
    weights = None
    if arguments.weights:
        if arguments.weights not in others:
            raise ValueError(f"{path} has no column {arguments.weights!r} beside its variables.")
        weights = pd.to_numeric(others.pop(arguments.weights), errors="coerce")
    if len(others.columns):
        say(f"columns that are not variables are ignored: {listed(list(others.columns))}")
    hidden = [name for name in model.nodes if name not in rows.columns]
    if hidden:
        say(f"variables with no column are taken as hidden: {listed(hidden)}")
    inference = CollapsedCompilationInference(
        n_samples=arguments.samples,
        time_limit=arguments.time_limit,
        memory_limit=arguments.memory_limit,
        n_jobs=arguments.jobs,
        verbose=int(sys.stderr.isatty()),
    )
    by_text = {str(name): name for name in model.nodes}
    fixed = [by_text.get(text, text) for text in dict.fromkeys(arguments.fixed)]
    try:
        learned = learn_parameters(
            model,
            rows,
            max_iter=arguments.max_iter,
            tol=arguments.tol,
            pseudo_counts=arguments.pseudo_counts,
            sample_weight=weights,
            inference=inference,
            random_state=arguments.seed,
            fixed=fixed,
            prior_rows=arguments.prior_rows,
        )
    except (ImpossibleEvidenceError, UnknownStateError) as error:
        raise ValueError(f"{path} (rows are numbered by line): {error}") from error
    write_bif(to_network(learned).record, output, learned.name)
    say(f"learned from {len(rows):,} rows, and wrote {output}")
