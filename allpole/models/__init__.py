"""Audio models as Torch modules, and the file they are saved in."""

from allpole._extras import require

require("torch", "allpole.models")

from allpole.models._compressor import Compressor  # noqa: E402
from allpole.models._file import load, save  # noqa: E402
from allpole.models._paper_phaser import PaperPhaser  # noqa: E402
from allpole.models._phaser import Phaser  # noqa: E402
from allpole.models._synth import AcidSynth, Patch  # noqa: E402
from allpole.models._synth_encoder import SynthEncoder  # noqa: E402
from allpole.models._synth_line import LineNote, SynthLine  # noqa: E402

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
