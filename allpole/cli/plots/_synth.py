"""The plot of a synth fit."""

import numpy as np
from matplotlib.figure import Figure

from allpole.cli.plots._spectrogram import spectrogram
from allpole.fitting.synth._fit import SynthFit
from allpole.models.synth._line import stack_curves

_WINDOW_S = 0.02
_FRAMES = 2000
_RANGE_DB = 100


def draw(figure: Figure, recording: np.ndarray, fit: SynthFit) -> None:
    """Draw the recording, the synth with its cutoff, and each note's loss, on one time axis."""
    line = fit.model
    rate = line.sample_rate
    seconds = np.linspace(0, line.length / rate, _FRAMES)
    spectra = [spectrogram(x, seconds, rate, _WINDOW_S) for x in (recording, line().numpy())]
    top = spectra[0][1].max()

    *pictures, errors = figure.subplots(3, sharex=True, height_ratios=(3, 3, 1))
    titles = ("Recording", f"Synth ({line.synth.filter}) and its cutoff")
    for axes, (hz, level_db), title in zip(pictures, spectra, titles, strict=True):
        axes.pcolormesh(seconds, hz, level_db - top, vmin=-_RANGE_DB, vmax=0, rasterized=True)
        axes.set(title=title, ylabel="Frequency, Hz", yscale="log", ylim=(hz[0], rate / 2))
    for note in line.notes:
        cutoff_hz = stack_curves(note, line.synth, round(note.duration_s * rate))[:, 0]
        times_s = note.start_s + np.arange(len(cutoff_hz)) * line.synth.hop / rate
        pictures[1].plot(times_s, cutoff_hz, color="tab:red", linewidth=1)
    starts_s, durations_s = np.array([(note.start_s, note.duration_s) for note in line.notes]).T
    durations_s = np.minimum(durations_s, np.diff(starts_s, append=np.inf))
    errors.bar(starts_s, fit.note_mss, durations_s, align="edge", edgecolor="white", linewidth=0.5)
    errors.set(xlabel="Time, s", ylabel="MSS", xlim=(0, line.length / rate))
    figure.suptitle(f"Verdict: {fit.verdict}. Spectral error {fit.spectral_error_db:.1f} dB")
