"""Imports of optional packages, with errors that name the extra to install."""

import importlib
from types import ModuleType

from allpole._errors import UnavailableError

_INSTALL_HINTS = {
    "cupy": 'pip install ".[cuda12]" or ".[cuda13]" in a checkout of allpole',
    "hypothesis": 'pip install ".[verify]" in a checkout of allpole',
    "matplotlib": 'pip install ".[plot]" in a checkout of allpole',
    "torch": 'pip install ".[torch]" in a checkout of allpole',
}


def explain_import_failure(error: Exception) -> str:
    """Tell a missing package from a broken one, and say what to do about it."""
    if isinstance(error, ModuleNotFoundError) and error.name and "." not in error.name:
        hint = _INSTALL_HINTS.get(error.name, f"pip install {error.name}")
        return f"the package {error.name} is not installed; run {hint}"
    detail = " ".join(str(error).split())
    return (
        f"it is installed but fails to import ({type(error).__name__}: {detail}); "
        "repair or reinstall the package named there"
    )


def is_installed(module: str) -> bool:
    """Tell whether an optional module imports."""
    try:
        importlib.import_module(module)
    except ImportError:
        return False
    return True


def require(module: str, purpose: str) -> ModuleType:
    """Import an optional module for `purpose`, a phrase such as "allpole fit"."""
    try:
        return importlib.import_module(module)
    except Exception as error:
        raise UnavailableError(
            f"{purpose} needs {module}, but {explain_import_failure(error)}"
        ) from error
