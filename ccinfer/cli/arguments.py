"""The command line's grammar."""

import argparse
from pathlib import Path
from typing import NoReturn

from ccinfer.formats.openpsa import MISSION_TIME
from ccinfer.methods.parameters import CHOICES
from ccinfer.version import __version__


class _Parser(argparse.ArgumentParser):
    """Raises instead of exiting, so that `main` reports bad arguments like any other bad input."""

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="ccinfer", description="Inference in discrete Bayesian and Markov networks."
    )
    parser.add_argument("--version", action="version", version=f"ccinfer {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary)

    def question(name: str, summary: str) -> argparse.ArgumentParser:
        """Add a command that puts a question to a model, with the arguments that those share."""
        subparser = command(name, summary)
        add = subparser.add_argument
        add("model", type=Path, metavar="MODEL", help="a model file, gzipped or not")
        _add_inference_options(subparser)
        if name != "predict":
            add("--json", action="store_true", help="print JSON, at full precision")
        if name in ("mpe", "mmap"):
            add("--top", type=int, metavar="K", help="list the K most probable")
        if name not in ("predict", "explain"):
            purpose = "save to it at intervals, and resume from it"
            add("--checkpoint", type=Path, metavar="FILE", help=purpose)
        return subparser

    add = question("query", "a table of some variables' marginals, with intervals").add_argument
    add("variables", nargs="*", metavar="VAR", help="default: a ProbLog program's queries")

    question("mar", "all marginals, in the UAI result format")
    question("pr", "log10 of the partition function, in the UAI result format")
    question("mpe", "the most probable explanation, in the UAI result format")

    summary = "the most probable states of some variables, in the UAI result format"
    add = question("mmap", summary).add_argument
    add("variables", nargs="*", metavar="VAR")
    add("--query-file", type=Path, metavar="FILE", help="in place of VAR: N VAR...")

    summary = "what to observe next, and which findings and parameters matter"
    add = question("explain", summary).add_argument
    add("target", metavar="TARGET")
    add("--state", help="of TARGET, for the parameters; default: its last")
    add("--top", type=int, default=10, metavar="K", help="rows in each table")

    add = question("predict", "posteriors for each row of a CSV file, as CSV").add_argument
    add("rows", type=Path, metavar="ROWS", help="a column for each observed variable")
    add("--target", nargs="+", action="extend", required=True, metavar="VAR")
    add("--encoding", help="of ROWS, if it is neither Unicode nor Windows-1252")

    summary = "learn a Bayesian network's CPDs from a CSV file, by EM, and write them as BIF"
    _add_learning(command("learn", summary))
    summary = "the probabilities, minimal cut sets and importance of a fault tree or an event tree"
    _add_reliability(command("reliability", summary))
    command("warm-up", "compile every kernel now, for an image or a CI cache")
    return parser


def _add_learning(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", type=Path, metavar="MODEL", help="the structure, and the CPDs to start from")
    add("rows", type=Path, metavar="ROWS", help="a blank cell is a gap")
    add("-o", "--output", type=Path, required=True, metavar="OUT.bif")
    add("--max-iter", type=int, default=100, metavar="N")
    add("--tol", type=float, default=1e-6, help="the least gain in log-likelihood for each row")
    add("--pseudo-counts", type=float, default=1.0, metavar="COUNT")
    add(
        "--prior-rows", type=float, default=0.0, metavar="COUNT", help="what MODEL's CPDs are worth"
    )
    add("--fixed", nargs="+", action="extend", default=[], metavar="VAR", help="keep their CPDs")
    add("--weights", metavar="COLUMN", help="a column of ROWS with each row's weight")
    add("--encoding", help="of ROWS, if it is neither Unicode nor Windows-1252")
    add("--seed", type=int)
    add("--jobs", type=int, metavar="N", help="cores to use; -1 for all")
    add("--memory-limit", default="auto", metavar="SIZE", help="such as 2G")
    add = parser.add_argument_group("budgets for each row, if no circuit fits").add_argument
    add("--time-limit", type=float, metavar="SECONDS")
    add("--samples", type=int, metavar="N")


def _add_reliability(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("files", type=Path, nargs="+", metavar="FILE", help="the files of one Open-PSA model")
    add("--event", metavar="NAME", help="default: the likeliest sequence, or else top gate")
    add("--mission-time", type=float, default=MISSION_TIME, metavar="HOURS")
    add("--top", type=int, default=10, metavar="K", help="rows in each table")
    add("--max-order", type=int, metavar="N", help="leave out cut sets with more events")
    add("--json", action="store_true", help="print JSON, at full precision")
    add("--time-limit", type=float, metavar="SECONDS", help="for each part of the report")
    add("--memory-limit", default="auto", metavar="SIZE", help="such as 2G")
    add("--seed", type=int)


def _add_inference_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--evidence",
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME=STATE",
        help="or NAME=A,B for one of several states",
    )
    add("--do", nargs="+", action="extend", default=[], metavar="NAME=STATE", help="interventions")
    add("--evidence-file", type=Path, metavar="FILE", help="evidence in the UAI format")

    add = parser.add_argument_group("budgets (the first one reached ends the run)").add_argument
    add("--time-limit", type=float, metavar="SECONDS")
    add("--samples", type=int, metavar="N")
    add("--tol", type=float, help="the largest half-width wanted for a 95%% interval")
    add("--memory-limit", default="auto", metavar="SIZE", help="such as 2G")

    add = parser.add_argument_group("method").add_argument
    add(
        "--size-limit",
        type=_size_limit,
        default="auto",
        metavar="EDGES",
        help="a number, auto or none",
    )
    for name, choices in CHOICES.items():
        add(f"--{name}", choices=list(choices), default="sdd" if name == "backend" else "auto")
    add("--no-presolve", action="store_true", help="never answer with dense tables or by counting")
    add("--verbose", action="store_true", help="say which methods ran, as on a terminal")
    add("--seed", type=int)
    add("--jobs", type=int, metavar="N", help="cores to use; -1 for all")


def _size_limit(text: str) -> float | str | None:
    words = {"auto": "auto", "none": None}
    try:
        return words[text] if text in words else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be a number, auto or none, not {text!r}") from None
