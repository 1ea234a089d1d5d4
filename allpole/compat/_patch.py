"""Puts the drop-ins in place of their originals. Nothing else in allpole imports an original."""

import importlib
import sys
from collections.abc import Iterable, Iterator
from types import ModuleType
from typing import Any, Self

# Each original module, and the one whose `__all__` lists its drop-ins.
_HOMES = {
    "torchlpc": "allpole.compat._torchlpc",
    "torchaudio.functional": "allpole.compat.torchaudio",
    "torchcomp": "allpole.compat.torchcomp",
}

Globals = dict[str, Any]
Swap = tuple[Any, Any]
"""A function, and the one to put in its place."""


class Patch:
    """What one call of `patch` changed. Leaving its `with` block puts that back."""

    def __init__(self, names: Iterable[str], swaps: list[Swap]) -> None:
        self.names = tuple(names)
        self._swaps = swaps
        self._loaded = _all_globals()
        self._changed = list(_holders(self._loaded.values(), swaps))
        for variables, name, (_, drop_in) in self._changed:
            variables[name] = drop_in

    def __repr__(self) -> str:
        return f"<allpole's drop-ins in place of {', '.join(self.names) or 'nothing'}>"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        for variables, name, (original, drop_in) in self._changed:
            if variables.get(name) is drop_in:
                variables[name] = original
        # A module that was loaded meanwhile asked for an original, and was handed the drop-in.
        loaded_since = [found for key, found in _all_globals().items() if key not in self._loaded]
        backwards = [(drop_in, original) for original, drop_in in self._swaps]
        for variables, name, (_, original) in _holders(loaded_since, backwards):
            if not _imports_allpole(variables):
                variables[name] = original
        self._swaps, self._changed, self._loaded = [], [], {}


def patch() -> Patch:
    """Put the drop-ins for torchlpc, torchaudio and torchcomp in place of their originals.

    This takes effect at once, in every thread. It imports the three, skipping any that is absent
    or fails to import. Then it replaces each original wherever a module holds it, under any name,
    so dependencies switch too, whether they are imported before or after. An original that is
    already held elsewhere, such as in an object's attribute, stays.

    Returns
    -------
    context manager
        Leaving it undoes what this call changed, so calls may repeat and nest. Its `names` lists
        the functions that are now drop-ins, such as "torchlpc.sample_wise_lpc".

    Examples
    --------
    >>> with patch() as patched:
    ...     switched = patched.names
    """
    names, swaps = [], []
    for library, home in _HOMES.items():
        try:
            theirs = importlib.import_module(library)
        except Exception:  # A wheel built for another Torch raises OSError or RuntimeError.
            continue
        ours = importlib.import_module(home)
        for name in ours.__all__:
            original, drop_in = getattr(theirs, name, None), getattr(ours, name)
            if callable(original):  # An older release lacks some.
                names.append(f"{library}.{name}")
                if original is not drop_in:
                    swaps.append((original, drop_in))
    return Patch(names, swaps)


def _all_globals() -> dict[int, Globals]:
    """Return each module's variables, by their identity, without waking a lazy module."""
    modules = [each for each in sys.modules.copy().values() if issubclass(type(each), ModuleType)]
    found = (object.__getattribute__(module, "__dict__") for module in modules)
    return {id(variables): variables for variables in found}


def _holders(modules: Iterable[Globals], swaps: list[Swap]) -> Iterator[tuple[Globals, str, Swap]]:
    """Find each variable that holds the first function of a swap."""
    by_identity = {id(swap[0]): swap for swap in swaps}
    for variables in modules if swaps else ():
        for name, value in variables.copy().items():
            if id(value) in by_identity:
                yield variables, name, by_identity[id(value)]


def _imports_allpole(variables: Globals) -> bool:
    """Tell whether a module names allpole in its own code, and so chose its drop-ins."""
    try:
        spec = variables["__spec__"]
        names = spec.loader.get_code(spec.name).co_names
    except Exception:  # Not every module has code that can be found again.
        return False
    return any(name.partition(".")[0] == "allpole" for name in names)
