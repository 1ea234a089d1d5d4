"""`allpole fit`: one sub-command for each model."""

from typing import Any

from allpole.cli.fit import _compressor, _encoder, _phaser, _synth

_MODELS: tuple[Any, ...] = (_compressor, _phaser, _synth, _encoder)


def add_parser(subparsers: Any) -> None:
    """Add the command."""
    parser = subparsers.add_parser(
        "fit", help="fit a model to recordings", description="Fit a model to recordings."
    )
    models = parser.add_subparsers(title="models", metavar="MODEL", required=True)
    for command in _MODELS:
        command.add_parser(models)
