"""`allpole fit`: one sub-command for each model."""

from typing import Any

from allpole.cli.fit import _effect, _encoder, _synth


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "fit", help="fit a model to recordings", description="Fit a model to recordings."
    )
    models = parser.add_subparsers(title="models", metavar="MODEL", required=True)
    for command in (_effect, _synth, _encoder):
        command.add_parser(models)
