"""The picture of a fitted phaser: its LFO, and spectrograms."""

from typing import TYPE_CHECKING

import numpy as np
from scipy import fft, signal

from allpole.fitting._effect import render
from allpole.fitting.recordings._pair import Pair
from allpole.models.phaser._plain import PlainPhaser

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CURVE_POINTS = 4096
_SHOWN_CYCLES, _SHOWN_SECONDS = 6, 3.0
_FRAMES, _WINDOW_S = 500, 0.04
_LOWEST_HZ, _HIGHEST_HZ = 50.0, 12000.0
_RANGE_DB = 70.0


def draw(figure: "Figure", pair: Pair, model: PlainPhaser) -> None:
    """Fill an empty figure with a few cycles from around the end of the fitted part."""
    rate_hz, duration = abs(model.rate_hz.item()), pair.dry.size / pair.sample_rate
    shown = min(max(_SHOWN_CYCLES / rate_hz, _SHOWN_SECONDS), duration)
    split_s = pair.split / pair.sample_rate
    end = np.clip(split_s + shown / 4, shown, duration)
    seconds = np.linspace(end - shown, end, _FRAMES)
    output = render(model, pair)
    signals = {"Recording": pair.wet, "Model": output, "Error": output - pair.wet}
    spectra = {name: _spectrogram(x, seconds, pair.sample_rate) for name, x in signals.items()}

    lfo, *panels = figure.subplots(4, sharex=True, height_ratios=(2, 3, 3, 3))
    fine = np.linspace(end - shown, end, _CURVE_POINTS)
    lfo.semilogy(fine, model.break_hz(fine))
    lfo.set(ylabel="Break frequency, Hz", xlim=(end - shown, end))
    lfo.grid(alpha=0.3, which="both")
    if split_s < end:
        lfo.axvspan(split_s, end, color="0.92", label="held out")
        lfo.legend(loc="upper right")
    top = spectra["Recording"][1].max()
    for axes, (name, (hz, level_db)) in zip(panels, spectra.items(), strict=True):
        mesh = axes.pcolormesh(
            seconds, hz, level_db - top, vmin=-_RANGE_DB, vmax=0, cmap="magma", rasterized=True
        )
        axes.set(yscale="log", ylim=(hz[0], hz[-1]), ylabel=f"{name}, Hz")
    panels[-1].set_xlabel("Time, s")
    figure.colorbar(mesh, ax=panels, label="dB below the recording's peak", aspect=40)
    figure.suptitle(f"LFO at {rate_hz:.4g} Hz, feedback {model.feedback.item():.2f}")


def _spectrogram(
    x: np.ndarray, seconds: np.ndarray, sample_rate: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return frequencies, and the level in dB at each of them and each of the times."""
    window = signal.get_window("hann", round(_WINDOW_S * sample_rate))
    firsts = np.round(seconds * sample_rate).astype(int) - window.size // 2
    frames = x.take(firsts[:, None] + np.arange(window.size), mode="clip") * window
    hz = fft.rfftfreq(window.size, 1 / sample_rate)
    shown = (hz >= _LOWEST_HZ) & (hz <= _HIGHEST_HZ)
    return hz[shown], 20 * np.log10(np.abs(fft.rfft(frames)[:, shown].T) + 1e-30)
