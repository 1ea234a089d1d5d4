"""Parses the command line, runs one command, and turns what goes wrong into one line."""

import argparse
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NoReturn

import allpole
from allpole._errors import AllpoleError
from allpole.cli import _apply, _backends, _demo, _export, _probe, _render, _verify, fit
from allpole.cli._console import print_notice, warn

# Each command's module has `add_parser(subparsers)`, which sets `run(args) -> int` as a
# default of its parser. It imports anything slow or optional inside `run`.
_COMMANDS = {
    "demo": _demo,
    "probe": _probe,
    "fit": fit,
    "apply": _apply,
    "render": _render,
    "export": _export,
    "backends": _backends,
    "verify": _verify,
}

_FAILED = 1
_BAD_USAGE = 2
_SIGNALLED = 128  # Shells report death by a signal as 128 plus its number.
_CLOSED_PIPE = _SIGNALLED + 13


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        print_notice("error", f"{message}; see '{self.prog} --help'")
        self.exit(_BAD_USAGE)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the `allpole` command with `argv`, by default the process's, and return its exit code."""
    try:
        with _unwind_on_termination(), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: warn(str(message))
            code = _run(argv)
        sys.stdout.flush()
    except KeyboardInterrupt:
        print_notice("stopped", "interrupted")
        return _SIGNALLED + signal.SIGINT
    except BrokenPipeError:
        # Python flushes standard output again as it exits, and would complain there.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _CLOSED_PIPE
    except (AllpoleError, OSError) as error:
        print_notice("error", str(error))
        return _FAILED
    except MemoryError:
        print_notice("error", "out of memory; try a shorter recording")
        return _FAILED
    return code


def _run(argv: Sequence[str] | None) -> int:
    parser = _Parser(prog="allpole", description="Differentiable time-varying all-pole filters.")
    parser.add_argument("--version", action="version", version=f"allpole {allpole.__version__}")
    parser.set_defaults(run=None)
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND")
    for command in _COMMANDS.values():
        command.add_parser(subparsers)
    try:
        args = parser.parse_args(argv)
        if args.run is None:
            parser.error(f"name a command: {', '.join(_COMMANDS)}")
        return args.run(args)
    except SystemExit as stop:
        return int(stop.code or 0)


@contextmanager
def _unwind_on_termination() -> Iterator[None]:
    """Make SIGTERM raise, as Ctrl-C does, so that unfinished files are removed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(_SIGNALLED + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
