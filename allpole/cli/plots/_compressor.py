"""The picture of a fitted compressor: levels, gain reduction and error over time."""

import numpy as np
from matplotlib.figure import Figure

from allpole.fitting._effect import render
from allpole.fitting.recordings._pair import Pair
from allpole.models.compressor._plain import PlainCompressor

_SHORTEST_FRAME_S = 0.02
_MOST_FRAMES = 2000
_LEVEL_RANGE_DB = 70.0
_AUDIBLE_RANGE_DB = 45.0  # In quieter frames, the ratio of two levels is mostly noise.


def draw(figure: Figure, pair: Pair, model: PlainCompressor) -> None:
    """Fill an empty figure. The recording's gain reduction is measured just as the model's is."""
    size = max(round(_SHORTEST_FRAME_S * pair.sample_rate), pair.dry.size // _MOST_FRAMES, 1)

    def level_db(signal: np.ndarray) -> np.ndarray:
        frames = signal[pair.start :]
        frames = frames[: frames.size // size * size].reshape(-1, size)
        return 10 * np.log10(np.einsum("ij,ij->i", frames, frames) / size + 1e-30)

    output = render(model, pair)
    dry, wet, fitted, error = map(level_db, (pair.dry, pair.wet, output, output - pair.wet))
    seconds = (pair.start + (np.arange(dry.size) + 0.5) * size) / pair.sample_rate
    uncompressed = np.where(
        dry > dry.max() - _AUDIBLE_RANGE_DB, dry + model.makeup_db.item(), np.nan
    )

    above, middle, below = figure.subplots(3, sharex=True, height_ratios=(2, 3, 2))
    above.plot(seconds, dry, color="C7", linewidth=0.8, label="dry")
    above.axhline(model.threshold_db.item(), color="C1", linestyle="--", label="threshold")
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
    figure.suptitle(
        "Threshold {threshold_db:.1f} dB, ratio {ratio:.3g}:1, attack {attack_ms:.3g} ms, "
        "release {release_ms:.0f} ms, make-up {makeup_db:+.1f} dB".format(**model.settings())
    )
