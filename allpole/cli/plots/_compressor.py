"""The picture of a fitted compressor: its static curve, and its levels and errors."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from allpole.cli.plots._errors import draw_errors
from allpole.fitting._effect import EffectFit
from allpole.fitting.compressor._tones import Meter
from allpole.fitting.recordings._pair import Pair

_SHORTEST_FRAME_S = 0.02
_MOST_FRAMES = 2000
_LEVEL_RANGE_DB = 70.0
_AUDIBLE_RANGE_DB = 45.0  # In quieter frames, the ratio of two levels is mostly noise.
_CURVE_POINTS = 41


def draw(figure: Figure, pair: Pair, fit: EffectFit, output: np.ndarray) -> None:
    """Fill an empty figure. The recording's gain reduction is measured just as the model's is."""
    model = fit.model
    size = max(round(_SHORTEST_FRAME_S * pair.sample_rate), pair.dry.size // _MOST_FRAMES, 1)

    def level_db(signal: np.ndarray) -> np.ndarray:
        frames = signal[:, pair.start :]
        frames = frames[:, : frames.shape[1] // size * size].reshape(len(signal), -1, size)
        return 10 * np.log10(np.einsum("cij,cij->i", frames, frames) / frames[:, 0].size + 1e-30)

    dry, wet, fitted, error = map(
        level_db, (pair.dry_channels, pair.wet_channels, output, output - pair.wet_channels)
    )
    seconds = (pair.start + (np.arange(dry.size) + 0.5) * size) / pair.sample_rate
    uncompressed = np.where(
        dry > dry.max() - _AUDIBLE_RANGE_DB, dry + model.makeup_db.item(), np.nan
    )

    figure.set_size_inches(13, 6.5)
    grid = figure.add_gridspec(1, 2, width_ratios=(2, 3.5))
    left, right = map(figure.add_subfigure, (grid[0], grid[1]))
    panels = left.subplot_mosaic([["curve", "curve"], ["level", "band"]], height_ratios=(3, 2))
    _draw_curve(panels["curve"], fit)
    draw_errors(panels["level"], panels["band"], fit)
    above, middle, below = right.subplots(3, sharex=True, height_ratios=(2, 3, 2))
    above.plot(seconds, dry, color="C7", linewidth=0.8, label="dry")
    middle.plot(seconds, uncompressed - wet, color="C0", linewidth=1.6, label="recording")
    middle.plot(seconds, uncompressed - fitted, color="C1", linewidth=0.8, label="model")
    middle.set_ylabel("Gain reduction, dB")
    middle.invert_yaxis()
    below.plot(seconds, wet, color="C0", linewidth=0.8, label="wet")
    below.plot(seconds, error, color="C3", linewidth=0.8, label="error")
    below.set(xlabel="Time, s", xlim=(seconds[0], seconds[-1]))
    for axes, level in ((above, dry), (below, wet)):
        floor = max(axes.get_ylim()[0], level.max() - _LEVEL_RANGE_DB)
        axes.set(ylabel="RMS level, dBFS", ylim=(floor, None))
    for axes in (above, middle, below):
        if pair.split < pair.dry.size:
            label = "held out" if axes is middle else None
            axes.axvspan(pair.split / pair.sample_rate, seconds[-1], color="0.92", label=label)
        axes.grid(alpha=0.3)
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    figure.suptitle(f"Verdict: {fit.verdict}. {_describe(fit.measured or {})}")


def _draw_curve(axes: Axes, fit: EffectFit) -> None:
    low_db, high_db = fit.covered_db or (0.0, 0.0)
    levels_db = np.linspace(min(low_db - 10, high_db - 50), high_db + 10, _CURVE_POINTS)
    uncompressed_db = levels_db + fit.model.makeup_db
    axes.axvspan(low_db, high_db, color="C2", alpha=0.15, label="covered by the recording")
    axes.plot(levels_db, uncompressed_db, color="C7", linestyle=":", label="uncompressed")
    axes.plot(
        levels_db, uncompressed_db - Meter(fit.model).steady(levels_db), color="C1", label="model"
    )
    axes.set(xlabel="Tone in, dBFS", ylabel="Tone out, dBFS", xlim=levels_db[[0, -1]].tolist())
    axes.grid(alpha=0.3)
    axes.legend(loc="upper left")


def _describe(measured: dict[str, Any]) -> str:
    if measured.get("threshold_db") is None:
        return "No compression was found"
    return (
        "Measured threshold {threshold_db:.1f} dB, ratio {ratio:.1f}:1, attack {attack_ms:.1f} ms, "
        "release {release_ms:,.0f} ms".format(**measured)
    )
