"""The demo's picture: both sweeps over the target's spectrogram, and the error at each step."""

from pathlib import Path

import numpy as np
import scipy.signal
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from allpole._io.files import atomic_write
from allpole.fitting._sweep import Recovery, Sweep

_WINDOW_S = 0.03
_MAX_COLUMNS = 1000
_RANGE_DB = 70


def write_plot(
    path: Path, hidden: Sweep, found: Recovery, target: np.ndarray, sample_rate: int
) -> None:
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    sweeps, errors = figure.subplots(1, 2, width_ratios=(3, 1))

    hidden_hz = hidden.frequencies_hz(sample_rate)
    found_hz = np.where(found.heard, found.sweep.frequencies_hz(sample_rate), np.nan)
    top_hz = min(2 * hidden_hz.max(), sample_rate / 2)
    _draw_spectrogram(sweeps, target, sample_rate, top_hz)
    sweeps.plot(hidden.times_s(sample_rate), hidden_hz, "tab:orange", linewidth=5, label="hidden")
    sweeps.plot(
        found.sweep.times_s(sample_rate), found_hz, "navy", linewidth=1.2, label="recovered"
    )
    sweeps.set(xlim=(0, target.shape[-1] / sample_rate), ylim=(0, top_hz))
    sweeps.set(title="The resonance, over the target", xlabel="time (s)", ylabel="frequency (Hz)")
    sweeps.legend(loc="upper right")

    errors.semilogy(100 * np.maximum(found.errors, 1e-12), "navy", marker=".")
    errors.set(title="The fit", xlabel="step", ylabel="error-to-signal ratio (%)")
    errors.locator_params(axis="x", integer=True)
    errors.grid(alpha=0.3)
    with atomic_write(path) as draft:
        figure.savefig(draft, dpi=120)


def _draw_spectrogram(axes: Axes, signal: np.ndarray, sample_rate: int, top_hz: float) -> None:
    window, length = max(round(_WINDOW_S * sample_rate), 16), signal.shape[-1]
    if length < window:
        return
    hop = max(window // 4, length // _MAX_COLUMNS)
    transform = scipy.signal.ShortTimeFFT(scipy.signal.windows.hann(window), hop, sample_rate)
    power = transform.spectrogram(signal / abs(signal).max())[:, transform.f <= top_hz].sum(axis=0)
    level_db = 10 * np.log10(power + 1e-30)
    axes.pcolormesh(
        transform.t(length),
        transform.f[transform.f <= top_hz],
        level_db,
        cmap="Greys",
        vmin=level_db.max() - _RANGE_DB,
        vmax=level_db.max() + _RANGE_DB / 4,
    )
