"""Whether `fit_synth` gives a ladder filter one Q for each setting, and slides without a click.

    python benchmarks/synth_ladder.py

A saw plays eight notes, two of which slide, through pedalboard's ladder filter, which must be
installed. A click is how far the synth's treble at a slide's start stands above its treble on
either side. The exit status is 1 if a target is missed.
"""

from typing import Any, NamedTuple

import numpy as np
import pedalboard
from scipy import signal

from _measure import finish, hardware, make_parser, print_rows
from allpole.fitting import fit_synth

RATE = 44100
SECONDS = 2
# A note that overlaps the one before slides from it.
NOTES = [
    (0.02, 0.18, 36),
    (0.25, 0.18, 48),
    (0.5, 0.27, 43),
    (0.75, 0.2, 50),
    (1.0, 0.18, 31),
    (1.25, 0.27, 55),
    (1.5, 0.2, 45),
    (1.75, 0.18, 39),
]
TURNED_AT_S = 0.98
TREBLE_HZ = 6000
MOST_CLICK_DB = 3.0
MOST_Q_SPREAD = 1.05
BLOCK = 64


class Case(NamedTuple):
    """The knobs at the start and the end. The cutoff sweeps, and the resonance is turned once."""

    mode: str
    cutoffs_hz: tuple[float, float]
    resonances: tuple[float, float]
    drive: float = 1.0


CASES = {
    "24 dB": Case("LPF24", (1200, 1200), (0.6, 0.6)),
    "12 dB": Case("LPF12", (1200, 1200), (0.6, 0.6)),
    "24 dB, driven": Case("LPF24", (2000, 2000), (0.8, 0.8), drive=3),
    "12 dB, cutoff swept": Case("LPF12", (600, 2400), (0.7, 0.7)),
    "12 dB, resonance turned up": Case("LPF12", (1200, 1200), (0.2, 0.8)),
}


def play_saw() -> np.ndarray:
    """Return the notes from a saw whose edges are smoothed by a polynomial, against aliasing."""
    seconds = np.arange(SECONDS * RATE) / RATE
    pitch, gain = np.full_like(seconds, NOTES[0][2]), np.zeros_like(seconds)
    struck_s = end_s = -1.0
    for start_s, duration_s, goal in NOTES:
        first = round(start_s * RATE)
        slides, later_s = start_s < end_s, seconds[first:]
        pitch[first:] = goal + slides * (pitch[first] - goal) * np.exp((start_s - later_s) / 0.02)
        struck_s, end_s = struck_s if slides else start_s, start_s + duration_s
        gate = np.minimum((later_s - struck_s) / 0.003, (end_s - later_s) / 0.005).clip(0, 1)
        gain[first:] = gate * np.exp(1.5 * (struck_s - later_s))
    step = 440 * 2 ** ((pitch - 69) / 12) / RATE
    phase = np.cumsum(step) % 1
    edges = (1 - phase / step).clip(0) ** 2 - (1 - (1 - phase) / step).clip(0) ** 2
    return 0.4 * gain * (2 * phase - 1 + edges)


def make_ladder(case: Case) -> Any:
    mode = getattr(pedalboard.LadderFilter.Mode, case.mode)
    return pedalboard.LadderFilter(mode, case.cutoffs_hz[0], case.resonances[0], case.drive)


def record(case: Case) -> np.ndarray:
    ladder, saw = make_ladder(case), play_saw().astype(np.float32)
    firsts, blocks = range(0, len(saw), BLOCK), []
    for first, cutoff_hz in zip(firsts, np.geomspace(*case.cutoffs_hz, len(firsts)), strict=True):
        ladder.cutoff_hz = cutoff_hz
        ladder.resonance = case.resonances[first > TURNED_AT_S * RATE]
        blocks.append(ladder(saw[first : first + BLOCK], RATE, reset=False))
    return np.concatenate(blocks).astype(float)


def peak_hz(case: Case) -> int:
    """Return where the ladder's response to a small impulse is highest, at its first setting."""
    impulse = 0.01 * signal.unit_impulse(RATE, dtype=np.float32)
    return int(abs(np.fft.rfft(make_ladder(case)(impulse, RATE))).argmax())


def click_db(audio: np.ndarray, start_s: float) -> float:
    highpass = signal.butter(6, TREBLE_HZ, "highpass", fs=RATE, output="sos")
    treble = abs(signal.sosfilt(highpass, audio))
    edges = np.round((start_s + np.array([-0.07, -0.005, 0.015, 0.07])) * RATE).astype(int)
    before, during, after, _ = np.maximum.reduceat(treble, edges)
    return float(20 * np.log10(during / max(before, after)))


def measure(name: str, case: Case, filter: Any) -> dict[str, Any]:
    fit = fit_synth(record(case), RATE, NOTES, filter=filter)
    notes, played = fit.model.notes, fit.model().numpy()
    qs = np.array([np.median(note.curves["q"]) for note in notes])
    is_turned = case.resonances[0] != case.resonances[1]
    settings = np.split(qs, [sum(note.start_s < TURNED_AT_S for note in notes)] * is_turned)
    clicks_db = [click_db(played, note.start_s) for note in notes if note.glide_s]
    reading = fit.recorded_filters[0]
    is_steady = all(part.max() <= MOST_Q_SPREAD * part.min() for part in settings)
    follows = not is_turned or settings[1].min() > MOST_Q_SPREAD * settings[0].max()
    return {
        "ladder": name,
        "Q": ", then ".join(f"{part.min():.2f} to {part.max():.2f}" for part in settings),
        "slides": len(clicks_db),
        "click, dB": round(max(clicks_db, default=np.nan), 1),
        "first peak, Hz": peak_hz(case),
        "read, Hz": reading and round(reading.cutoff_hz),
        "synth's cutoff, Hz": round(np.median(notes[0].curves["cutoff_hz"])),
        "MSS": round(fit.mss, 3),
        "spectral error, dB": round(fit.spectral_error_db or 0, 1),
        "met": bool(is_steady and follows and max(clicks_db, default=np.inf) <= MOST_CLICK_DB),
    }


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--filter", choices=("lowpass", "biquad"), default="lowpass")
    args = parser.parse_args()
    print(hardware(["torch", "pedalboard"]), end="\n\n")
    results = [measure(name, case, args.filter) for name, case in CASES.items()]
    print_rows(results)
    finish(args.json, results, [row["ladder"] for row in results if not row["met"]])


if __name__ == "__main__":
    main()
