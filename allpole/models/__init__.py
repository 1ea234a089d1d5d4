"""Audio models as Torch modules, and the file they are saved in."""

from functools import partial
from typing import TYPE_CHECKING

from allpole._core.lazy import find, keep_old_paths
from allpole.models._file import HOMES, load, save

if TYPE_CHECKING:
    from allpole.models.compressor._module import Compressor as Compressor
    from allpole.models.phaser._module import Phaser as Phaser
    from allpole.models.phaser._paper_module import PaperPhaser as PaperPhaser
    from allpole.models.synth._encoder import SynthEncoder as SynthEncoder
    from allpole.models.synth._line import LineNote as LineNote
    from allpole.models.synth._line import SynthLine as SynthLine
    from allpole.models.synth._module import AcidSynth as AcidSynth
    from allpole.models.synth._module import Patch as Patch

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
__getattr__ = partial(find, __name__, HOMES)
__dir__ = __all__.copy

keep_old_paths(
    __name__,
    {
        "_compressor": "compressor._module",
        "_paper_phaser": "phaser._paper_module",
        "_phaser": "phaser._module",
        "_phaser_base": "phaser._plain",
        "_synth": "synth._module",
        "_synth_encoder": "synth._encoder",
        "_synth_filter": "synth._filter",
        "_synth_line": "synth._line",
    },
)
