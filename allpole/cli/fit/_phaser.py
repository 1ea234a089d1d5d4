"""`allpole fit phaser`."""

import argparse
from typing import Any

from allpole.cli.fit._effect import (
    add_arguments,
    add_method_options,
    check_arguments,
    fit_and_report,
)


def add_parser(subparsers: Any) -> None:
    """Add the command."""
    parser = subparsers.add_parser(
        "phaser",
        help="clone a phaser from a dry and a wet recording",
        description="Clone a phaser from a dry and a wet recording of two LFO cycles or more. "
        "The LFO's rate and shape and the number of stages are found from the recordings.",
    )
    add_arguments(parser, plot_shows="the LFO, and spectrograms of the recording and the model")
    add_method_options(
        parser,
        paper_form="paper has a damped LFO, an MLP and one sixth-order filter",
        default_epochs=10_000,
    )
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    """Run the command."""
    check_arguments(args)
    from allpole.cli.plots._phaser import describe, draw
    from allpole.fitting.phaser._fit import choose_search

    search = choose_search(args.form, args.method, args.epochs)
    return fit_and_report(args, search, describe=describe, draw=draw)
