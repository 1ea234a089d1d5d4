"""Other makers' compressors and phasers, played through ffmpeg or pedalboard.

Debian has the plug-ins in lsp-plugins-lv2, swh-lv2, zam-plugins, x42-plugins, calf-plugins,
guitarix-lv2 and mda-lv2.
"""

import subprocess
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numba
import numpy as np

RATE = 44100


class Device(NamedTuple):
    """`play` takes `(channels, T)`. `most_percent` is any target on other audio."""

    play: Callable[[np.ndarray], np.ndarray]
    kind: str = "compressor"
    channels: int = 1
    most_percent: float | None = None


def through_ffmpeg(graph: str, x: np.ndarray) -> np.ndarray:
    raw = ["-f", "f64le", "-ar", str(RATE), "-ac", str(len(x))]
    command = ["ffmpeg", "-v", "error", *raw, "-i", "-", "-af", graph, *raw, "-"]
    output = subprocess.run(command, input=x.T.tobytes(), stdout=subprocess.PIPE, check=True).stdout
    return np.frombuffer(output).reshape(-1, len(x)).T


def _lv2(uri: str, ports: int = 1, **controls: float) -> Callable[[np.ndarray], np.ndarray]:
    """A plug-in with more `ports` than the audio has channels gets copies, and gives its first."""
    address, knobs = uri.replace(":", r"\\:"), "|".join(f"{k}={v}" for k, v in controls.items())
    graph = f"lv2=p={address}:c={knobs}"
    return lambda x: through_ffmpeg(graph, np.repeat(x, max(ports // len(x), 1), 0))[: len(x)]


def _pedalboard(name: str, *settings: float) -> Callable[[np.ndarray], np.ndarray]:
    def play(x: np.ndarray) -> np.ndarray:
        import pedalboard

        return getattr(pedalboard, name)(*settings)(x.astype(np.float32), RATE).astype(float)

    return play


def _zamcomp(x: np.ndarray) -> np.ndarray:
    """Its second input is a side chain, which is switched off."""
    graph = "ladspa=f=ZamComp-ladspa:p=ZamComp:c=12|150|0|4|-28|0|1|0,pan=stereo|c0=c0|c1=c0"
    return through_ffmpeg(graph, np.repeat(x, 2, 0))[:1]


@numba.njit
def _decoupled(x: np.ndarray) -> np.ndarray:
    """Giannoulis, Massberg and Reiss's design, at -26 dB and 4:1 with a knee of 6 dB."""
    attack, release = np.exp(-1 / (0.008 * RATE)), np.exp(-1 / (0.15 * RATE))
    y, peak, smoothed = np.empty_like(x), 0.0, 0.0
    for n in range(x.shape[1]):
        over = 20 * np.log10(abs(x[0, n]) + 1e-20) + 26
        wanted = 0.75 * (over if over > 3 else max(over + 3, 0) ** 2 / 12)
        peak = max(wanted, release * peak + (1 - release) * wanted)
        smoothed = attack * smoothed + (1 - attack) * peak
        y[0, n] = x[0, n] * 10 ** (-smoothed / 20)
    return y


_CALF, _LSP = "http://calf.sourceforge.net/plugins/", "http://lsp-plug.in/plugins/lv2/compressor_"
_SWH, _GX = "http://plugin.org.uk/swh-plugins/", "http://guitarix.sourceforge.net/plugins/"
_lsp = partial(_lv2, _LSP + "mono", al=0.05, at=10, rt=120)
_calf_phaser = partial(_lv2, _CALF + "Phaser", 2, base_freq=700, mod_depth=3000, mod_rate=0.6)

DEVICES = {
    "The decoupled design, from its equations": Device(_decoupled, most_percent=0.01),
    "ZamComp": Device(_zamcomp, most_percent=0.01),
    "swh sc4": Device(
        _lv2(_SWH + "sc4", 2, threshold=-28, ratio=4, attack=20, release=216), most_percent=0.3
    ),
    "LSP, with a side-chain high-pass": Device(_lsp(shpm=1, shpf=150), most_percent=0.3),
    "LSP": Device(_lsp()),
    "LSP, with a steep side-chain high-pass": Device(_lsp(shpm=3, shpf=120)),
    "LSP, with a side-chain low-pass": Device(_lsp(slpm=1, slpf=1500)),
    "LSP, in feedback mode": Device(_lsp(sct=1)),
    "LSP, in stereo": Device(_lv2(_LSP + "stereo", 2, al=0.06, cr=3, scm=0), channels=2),
    "swh sc1": Device(_lv2(_SWH + "sc1", threshold=-24, ratio=3, attack=8, release=300)),
    "swh Dyson": Device(_lv2(_SWH + "dysonCompress", peak_limit=-6)),
    "x42 darc": Device(_lv2("http://gareus.org/oss/lv2/darc#mono", threshold=-32, Ratio=0.6)),
    "Calf's mono compressor": Device(_lv2(_CALF + "MonoCompressor", threshold=0.05, ratio=5)),
    "guitarix's compressor": Device(
        _lv2(_GX + "gx_compressor#_compressor", RATIO=4, THRESHOLD=-28)
    ),
    "mda Dynamics": Device(_lv2("http://drobilla.net/plugins/mda/Dynamics", 2, thresh=0.35)),
    "ffmpeg's compand": Device(partial(through_ffmpeg, "compand=0.01:0.2:-90/-90|-30/-30|0/-20")),
    "pedalboard's compressor, gently": Device(_pedalboard("Compressor", -20, 1.3, 20, 200)),
    "Calf's phaser, 180 degrees apart": Device(_calf_phaser(stereo=180), "phaser", 2, 0.1),
    "Calf's phaser, in mono": Device(_calf_phaser(stereo=0), "phaser"),
    "guitarix's phaser": Device(_lv2(_GX + "gx_phaser#_phaser", speed=0.6), "phaser"),
    "pedalboard's phaser": Device(_pedalboard("Phaser", 0.7, 0.5, 900, 0.3), "phaser"),
}
