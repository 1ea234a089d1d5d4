"""Audio models as Torch modules, and the file they are saved in."""

from allpole._core.extras import require

require("torch", "allpole.models")

from allpole.models._file import load, save  # noqa: E402
from allpole.models.compressor._module import Compressor  # noqa: E402
from allpole.models.phaser._module import Phaser  # noqa: E402
from allpole.models.phaser._paper import PaperPhaser  # noqa: E402
from allpole.models.synth._encoder import SynthEncoder  # noqa: E402
from allpole.models.synth._line import LineNote, SynthLine  # noqa: E402
from allpole.models.synth._module import AcidSynth, Patch  # noqa: E402

__all__ = [
    "AcidSynth",
    "Compressor",
    "LineNote",
    "PaperPhaser",
    "Patch",
    "Phaser",
    "SynthEncoder",
    "SynthLine",
    "load",
    "save",
]
