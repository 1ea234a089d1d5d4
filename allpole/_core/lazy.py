"""Finds a package's names on first use, so that importing the package needs no Torch."""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

from allpole._core.extras import require


def find(package: str, homes: dict[str, str], name: str) -> Any:
    """Serve as the `__getattr__` of `package`. `homes` maps its names to its modules."""
    if name not in homes:
        raise AttributeError(f"module {package!r} has no attribute {name!r}")
    try:
        return getattr(import_module(f"{package}.{homes[name]}"), name)
    except Exception:
        require("torch", f"{package}.{name}")  # Raises a clearer error, if that is the cause.
        raise


def keep_old_paths(package: str, moved: dict[str, str]) -> None:
    """Let pickles, such as those of `torch.save(model)`, find classes whose modules have moved."""

    def forward(new: str, name: str) -> Any:
        if name.startswith("__"):  # Tools that scan `sys.modules` must not set off an import.
            raise AttributeError(name)
        return find(package, {name: new}, name)

    for old, new in moved.items():
        sys.modules[f"{package}.{old}"] = stand_in = ModuleType(f"{package}.{old}")
        vars(stand_in)["__getattr__"] = partial(forward, new)
