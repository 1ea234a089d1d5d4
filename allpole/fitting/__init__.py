"""Fit the models to recordings."""

from importlib import import_module
from typing import Any

from allpole._extras import require

# Loaded on first use: these need Torch, and the demo's fit, which lives here too, does not.
_HOMES = {
    "EffectFit": "_effect",
}

__all__ = ["EffectFit"]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    require("torch", f"{__name__}.{name}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
