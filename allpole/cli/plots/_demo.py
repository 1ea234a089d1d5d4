"""The demo's picture: both sweeps over the target's spectrogram, and the error at each step."""

import numpy as np
from matplotlib.figure import Figure

from allpole.cli.plots._spectrogram import spectrogram
from allpole.fitting._sweep import Recovery, Sweep

_WINDOW_S = 0.03
_FRAMES = 1000
_RANGE_DB = 70


def draw(
    figure: Figure, hidden: Sweep, found: Recovery, target: np.ndarray, sample_rate: int
) -> None:
    figure.set_size_inches(11, 4.2)
    sweeps, errors = figure.subplots(1, 2, width_ratios=(3, 1))

    hidden_hz = hidden.frequencies_hz(sample_rate)
    found_hz = np.where(found.heard, found.sweep.frequencies_hz(sample_rate), np.nan)
    top_hz = min(2 * hidden_hz.max(), sample_rate / 2)
    seconds = np.linspace(0, target.shape[-1] / sample_rate, _FRAMES)
    hz, level_db = spectrogram(target / abs(target).max(), seconds, sample_rate, _WINDOW_S)
    shown, level_db = hz <= max(top_hz, hz[1]), level_db - level_db.max()
    sweeps.pcolormesh(
        seconds, hz[shown], level_db[shown], cmap="Greys", vmin=-_RANGE_DB, vmax=_RANGE_DB / 4
    )
    sweeps.plot(hidden.times_s(sample_rate), hidden_hz, "tab:orange", linewidth=5, label="hidden")
    sweeps.plot(
        found.sweep.times_s(sample_rate), found_hz, "navy", linewidth=1.2, label="recovered"
    )
    sweeps.set(xlim=(0, seconds[-1]), ylim=(0, top_hz))
    sweeps.set(title="The resonance, over the target", xlabel="time (s)", ylabel="frequency (Hz)")
    sweeps.legend(loc="upper right")

    errors.semilogy(100 * np.maximum(found.errors, 1e-12), "navy", marker=".")
    errors.set(title="The fit", xlabel="step", ylabel="error-to-signal ratio (%)")
    errors.locator_params(axis="x", integer=True)
    errors.grid(alpha=0.3)
