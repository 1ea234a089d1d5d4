"""The picture of a fitted phaser: its LFO, spectrograms, and where it is wrong."""

import numpy as np
from matplotlib.figure import Figure

from allpole.cli.plots._errors import draw_errors
from allpole.cli.plots._spectrogram import spectrogram
from allpole.fitting._effect import EffectFit
from allpole.fitting.recordings._pair import Pair

_CURVE_POINTS = 4096
_SHOWN_CYCLES, _SHOWN_SECONDS = 6, 3.0
_FRAMES, _WINDOW_S = 500, 0.04
_LOWEST_HZ, _HIGHEST_HZ = 50.0, 12000.0
_RANGE_DB = 70.0


def draw(figure: Figure, pair: Pair, fit: EffectFit, outputs: np.ndarray) -> None:
    """Fill an empty figure with a few cycles from around the end of the fitted part."""
    model = fit.model
    rate_hz, duration = abs(model.rate_hz.item()), pair.dry.size / pair.sample_rate
    shown = min(max(_SHOWN_CYCLES / rate_hz, _SHOWN_SECONDS), duration)
    split_s = pair.split / pair.sample_rate
    end = np.clip(split_s + shown / 4, shown, duration)
    seconds = np.linspace(end - shown, end, _FRAMES)
    output, rate = outputs[pair.lead], pair.sample_rate
    signals = {"Recording": pair.wet, "Model": output, "Error": output - pair.wet}
    spectra = {name: spectrogram(x, seconds, rate, _WINDOW_S) for name, x in signals.items()}

    figure.set_size_inches(13, 7)
    grid = figure.add_gridspec(1, 2, width_ratios=(3.5, 1))
    left, right = map(figure.add_subfigure, (grid[0], grid[1]))
    by_level, by_band = right.subplots(2)
    draw_errors(by_level, by_band, fit)
    lfo, *panels = left.subplots(4, sharex=True, height_ratios=(2, 3, 3, 3))
    fine = np.linspace(end - shown, end, _CURVE_POINTS)
    is_stereo = "stereo_phase_degrees" in model.settings()
    for channel, label in enumerate(("left", "right") if is_stereo else (None,)):
        lfo.semilogy(fine, model.break_hz(fine, channel=channel), label=label)
    lfo.set(ylabel="Sweep, Hz", xlim=(end - shown, end))
    lfo.grid(alpha=0.3, which="both")
    if split_s < end:
        lfo.axvspan(split_s, end, color="0.92", label="held out")
    if split_s < end or is_stereo:
        lfo.legend(loc="upper right")
    top = spectra["Recording"][1].max()
    for axes, (name, (hz, level_db)) in zip(panels, spectra.items(), strict=True):
        mesh = axes.pcolormesh(
            seconds, hz, level_db - top, vmin=-_RANGE_DB, vmax=0, cmap="magma", rasterized=True
        )
        axes.set(yscale="log", ylim=(_LOWEST_HZ, min(_HIGHEST_HZ, hz[-1])), ylabel=f"{name}, Hz")
    panels[-1].set_xlabel("Time, s")
    left.colorbar(mesh, ax=panels, label="dB below the recording's peak", aspect=40)
    figure.suptitle(
        f"Verdict: {fit.verdict}. LFO at {rate_hz:.3f} Hz, feedback {model.feedback.item():.2f}"
    )
