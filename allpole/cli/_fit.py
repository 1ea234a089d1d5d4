"""`allpole fit`: one sub-command for each model."""

from typing import Any

from allpole.cli import _fit_compressor, _fit_encoder, _fit_phaser, _fit_synth

_MODELS: tuple[Any, ...] = (_fit_compressor, _fit_phaser, _fit_synth, _fit_encoder)


def add_parser(subparsers: Any) -> None:
    """Add the command."""
    parser = subparsers.add_parser(
        "fit", help="fit a model to recordings", description="Fit a model to recordings."
    )
    models = parser.add_subparsers(title="models", metavar="MODEL", required=True)
    for command in _MODELS:
        command.add_parser(models)
