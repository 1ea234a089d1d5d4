"""The plot of a synth fit."""

import numpy as np
from matplotlib.figure import Figure

from allpole.cli.plots._spectrogram import spectrogram
from allpole.fitting.notes._hiss import hiss_level
from allpole.fitting.synth._fit import SynthFit
from allpole.fitting.synth._take import Take
from allpole.fitting.synth._verdict import band_errors
from allpole.models.synth._line import stack_curves

_WINDOW_S = 0.02
_FRAMES = 2000
_RANGE_DB = 100
_ERROR_RANGE_DB = 15


def draw(figure: Figure, recording: np.ndarray, fit: SynthFit) -> None:
    """Draw the recording, the synth, where they differ and each note's loss, on one time axis."""
    line, played = fit.model, fit.model().numpy()
    rate = line.sample_rate
    seconds = np.linspace(0, line.length / rate, _FRAMES)
    spectra = [spectrogram(x, seconds, rate, _WINDOW_S) for x in (recording, played)]
    top, lowest_hz = spectra[0][1].max(), spectra[0][0][0]

    figure.set_figheight(9)
    *pictures, errors = figure.subplots(4, sharex=True, height_ratios=(3, 3, 3, 1))
    titles = (
        "Recording, and the cutoff that its harmonics show",
        f"Synth ({line.synth.filter}), and its cutoff knob",
        "Where the synth is too loud (red) or too quiet (blue)",
    )
    for axes, title in zip(pictures, titles, strict=True):
        axes.set(title=title, ylabel="Frequency, Hz", yscale="log", ylim=(lowest_hz, rate / 2))
    for axes, (hz, level_db) in zip(pictures, spectra, strict=False):
        mesh = axes.pcolormesh(
            seconds, hz, level_db - top, vmin=-_RANGE_DB, vmax=0, rasterized=True
        )
    figure.colorbar(mesh, ax=pictures[:2], label="Level, dB", aspect=40, pad=0.01)

    take = Take(recording, rate, [], hiss_level(recording, rate), [], [])
    middles_s, edges_hz, differences_db = band_errors(played, take)
    step_s = middles_s[1] - middles_s[0]
    mesh = pictures[2].pcolormesh(
        np.append(middles_s, middles_s[-1] + step_s) - step_s / 2,
        edges_hz,
        differences_db.T,
        cmap="RdBu_r",
        vmin=-_ERROR_RANGE_DB,
        vmax=_ERROR_RANGE_DB,
        rasterized=True,
    )
    figure.colorbar(mesh, ax=pictures[2], label="Difference, dB", pad=0.01)

    starts_s, durations_s = np.array([(note.start_s, note.duration_s) for note in line.notes]).T
    durations_s = np.minimum(durations_s, np.diff(starts_s, append=np.inf))
    for note, duration_s in zip(line.notes, durations_s, strict=True):
        cutoff_hz = stack_curves(note, line.synth, round(duration_s * rate))[:, 0]
        times_s = note.start_s + np.arange(len(cutoff_hz)) * line.synth.hop / rate
        pictures[1].plot(times_s, cutoff_hz, color="tab:red", linewidth=1)
    read_hz = [reading.cutoff_hz if reading else np.nan for reading in fit.recorded_filters]
    pictures[0].hlines(read_hz, starts_s, starts_s + durations_s, color="tab:red", linewidth=1)
    errors.bar(starts_s, fit.note_mss, durations_s, align="edge", edgecolor="white", linewidth=0.5)
    errors.set(xlabel="Time, s", ylabel="Loss, MSS", xlim=(0, line.length / rate))
    figure.suptitle(f"Verdict: {fit.verdict}. Spectral error {fit.spectral_error_db:.1f} dB")
