"""`allpole fit compressor`."""

import argparse
from typing import Any

from allpole.cli.fit._effect import (
    add_arguments,
    add_method_options,
    fit_and_report,
)


def add_parser(subparsers: Any) -> None:
    """Add the command."""
    parser = subparsers.add_parser(
        "compressor",
        help="clone a compressor from a dry and a wet recording",
        description="Clone a compressor from a dry and a wet recording. No option needs tuning.",
    )
    add_arguments(parser, plot_shows="the levels, the gain reduction and the error over time")
    add_method_options(
        parser,
        paper_form="paper has six settings, without the slow smoother and the tone stage",
        default_epochs=1000,
    )
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    """Run the command."""
    from allpole.cli.plots._compressor import draw
    from allpole.fitting.compressor._fit import choose_search

    return fit_and_report(args, choose_search, describe=_describe, draw=draw, block_dc=True)


def _describe(model: Any) -> dict[str, Any]:
    return model.settings() | {"inverted": model.inverted}
