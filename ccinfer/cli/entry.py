"""Run a command, and turn what goes wrong into a message and an exit status."""

import functools
import gc
import io
import logging
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from ccinfer.cli.arguments import make_parser
from ccinfer.cli.commands import Command, say
from ccinfer.cli.learning import learn
from ccinfer.cli.reliability import reliability
from ccinfer.cli.warm_up import warm_up
from ccinfer.errors import AllSamplesRejectedError

_NO_ANSWER = 1
_BAD_INPUT = 2
_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command in `argv`, or else in the process's arguments, and return the exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")
    try:
        with warnings.catch_warnings(), _logging_to_stderr():
            say_once = functools.cache(say)
            warnings.showwarning = lambda message, *_, **__: say_once(f"warning: {message}")
            arguments = make_parser().parse_args(argv)
            if arguments.command == "learn":
                learn(arguments)
                return 0
            if arguments.command == "reliability":
                reliability(arguments)
                return 0
            if arguments.command == "warm-up":
                warm_up()
                return 0
            command = Command(arguments)
            getattr(command, arguments.command)()
            if argv is None:
                gc.freeze()  # the process is about to end, and collecting first takes a second
            return _INTERRUPTED if command.was_interrupted else 0
    except BrokenPipeError:  # the reader has left, as `head` does
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _NO_ANSWER
    except (ValueError, OSError, ImportError) as error:
        say(f"error: {error}")
        return _BAD_INPUT
    except (AllSamplesRejectedError, MemoryError) as error:
        say(f"error: {str(error) or 'out of memory'}")
        return _NO_ANSWER
    except KeyboardInterrupt:
        say("interrupted before there was an estimate")
        return _INTERRUPTED


@contextmanager
def _logging_to_stderr() -> Iterator[None]:
    logger = logging.getLogger("ccinfer")
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("ccinfer: %(message)s"))
    previous_level = logger.level
    was_propagating = logger.propagate
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(previous_level)
        logger.propagate = was_propagating
