"""`allpole fit phaser`."""

import argparse
from typing import Any

import numpy as np

from allpole.cli.fit._effect import (
    add_arguments,
    add_method_options,
    fit_and_report,
)

_CURVE_POINTS = 4096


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
    from allpole.cli.plots._phaser import draw
    from allpole.fitting.phaser._fit import choose_search

    return fit_and_report(args, choose_search, describe=_describe, draw=draw)


def _describe(model: Any) -> dict[str, Any]:
    """Return the settings, with the sweep's range in place of the tables that the file holds."""
    settings = {"form": model.form} | model.settings()
    cycle = model.break_hz(np.linspace(0, 1 / model.rate_hz, _CURVE_POINTS))
    settings["sweep_range_hz"] = [cycle.min(), cycle.max()]
    if settings.get("drift_cycles"):
        settings["most_drift_cycles"] = np.abs(model.drift_cycles).max()
    tables = ("sweep_hz", "drift_cycles", "drift_step_s")
    return {name: value for name, value in settings.items() if name not in tables}
