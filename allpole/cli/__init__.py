"""The `allpole` command."""

from allpole.cli._main import main

__all__ = ["main"]
