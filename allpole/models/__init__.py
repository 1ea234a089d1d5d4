"""Audio models as Torch modules, and the file they are saved in."""

from allpole._extras import require

require("torch", "allpole.models")

from allpole.models._file import load, save  # noqa: E402

__all__ = ["load", "save"]
