"""Whether `fit_phaser` holds up on pedals and recordings that are drawn at random.

    python benchmarks/phaser_simulated.py [--first 0] [--count 30]

The pedals share no code with the model, and none is quite within its reach: their stages are
trapezoidal integrators with pre-warping and unequal parts. The recordings have noise and latency.
"""

import math
import time
from typing import Any, NamedTuple

import numba
import numpy as np
from scipy import signal

from _measure import finish, hardware, make_parser, print_rows
from allpole.fitting import fit_phaser

# From the phase in cycles to the height of the sweep, 0 to 1, in octaves.
SHAPES = {
    "sine": lambda phase: (1 - np.cos(2 * np.pi * phase)) / 2,
    "triangle": lambda phase: 1 - np.abs(2 * phase - 1),
    "arches": lambda phase: np.sin(np.pi * phase),
    "linear in Hz": lambda phase: np.log2(8 - 7 * np.abs(2 * phase - 1)) / 3,
    "ramp": lambda phase: np.minimum(phase / 0.85, (1 - phase) / 0.15),
    "square": lambda phase: (1 + np.tanh(4 * np.sin(2 * np.pi * phase))) / 2,
}
NOISE_DB = -50.0
PART_TOLERANCE = 0.05


class Case(NamedTuple):
    source: str
    sample_rate: int
    seconds: float
    shape: str
    rate_hz: float
    lowest_hz: float
    octaves: float
    stages: int
    feedback: float
    wet_share: float


def draw_case(random: np.random.Generator) -> Case:
    def log_uniform(low: float, high: float) -> float:
        return math.exp(random.uniform(math.log(low), math.log(high)))

    sample_rate = int(random.choice([16000, 22050, 32000, 44100, 48000, 96000]))
    rate_hz, lowest_hz = log_uniform(0.08, 10), log_uniform(80, 600)
    return Case(
        source=str(random.choice(["plucks", "chords", "drums", "noise", "chirps"])),
        sample_rate=sample_rate,
        seconds=max(log_uniform(3, 15), random.uniform(2.7, 4) / rate_hz),
        shape=str(random.choice(list(SHAPES))),
        rate_hz=rate_hz,
        lowest_hz=lowest_hz,
        octaves=min(random.uniform(1, 5), math.log2(sample_rate / 6 / lowest_hz)),
        stages=int(random.choice([2, 4, 4, 6, 8, 12])),
        feedback=float(random.choice([0, 1, 1, -1]) * random.uniform(0.2, 0.85)),
        wet_share=float(random.choice([0.3, 0.5, 0.5, 0.5, -0.5, 1])),
    )


def play(case: Case, random: np.random.Generator) -> np.ndarray:
    rate, length = case.sample_rate, round(case.seconds * case.sample_rate)
    if case.source == "noise":
        return signal.lfilter([0.03], [1, -0.9], random.standard_normal(length))
    if case.source == "chirps":
        return 0.3 * signal.chirp(np.arange(length) / rate % 0.03, 20, 0.03, 0.45 * rate)
    x, beat = np.zeros(length), round(rate * random.uniform(0.2, 0.5))
    for start in range(0, length, beat * (3 if case.source == "chords" else 1)):
        t = np.arange(min(4 * beat, length - start)) / rate
        note = x[start : start + t.size]
        if case.source == "drums":
            hit = signal.lfilter([1], [1, -random.uniform(0, 0.95)], random.standard_normal(t.size))
            note += (hit / hit.std() + 2 * np.sin(2 * np.pi * 70 * t)) * np.exp(-20 * t)
            continue
        for hz in 82 * 2 ** (random.integers(0, 30, 4 if case.source == "chords" else 1) / 12):
            for k in range(1, min(int(0.45 * rate / hz), 25)):
                note += np.sin(2 * np.pi * k * hz * t) * np.exp(-(3 + k / 3) * t) / k
    return 0.5 * x / np.abs(x).max()


@numba.njit
def run_chain(x: np.ndarray, cutoff: np.ndarray, parts: np.ndarray, feedback: float) -> np.ndarray:
    """All-pass stages at `cutoff * parts` cycles a sample, with instantaneous feedback."""
    y, state, share = np.empty_like(x), np.zeros_like(parts), np.empty_like(parts)
    for n in range(x.size):
        slope, rest = 1.0, 0.0
        for k in range(parts.size):
            share[k] = 1 / (1 + 1 / math.tan(math.pi * cutoff[n] * parts[k]))
            slope *= 2 * share[k] - 1
            rest = (2 * share[k] - 1) * rest + 2 * (1 - share[k]) * state[k]
        value = (x[n] + feedback * rest) / (1 - feedback * slope)
        for k in range(parts.size):
            low = state[k] + share[k] * (value - state[k])
            state[k], value = 2 * low - state[k], 2 * low - value
        y[n] = value
    return y


def record(case: Case, dry: np.ndarray, random: np.random.Generator) -> np.ndarray:
    phase = (case.rate_hz * np.arange(dry.size) / case.sample_rate + random.uniform()) % 1
    cutoff = case.lowest_hz * 2 ** (case.octaves * SHAPES[case.shape](phase)) / case.sample_rate
    parts = 1 + PART_TOLERANCE * random.uniform(-1, 1, case.stages)
    chain = run_chain(dry, cutoff, parts, case.feedback)
    wet = (1 - abs(case.wet_share)) * dry + case.wet_share * chain
    wet = signal.lfilter(*signal.butter(1, 15, "highpass", fs=case.sample_rate), wet)
    wet += 10 ** (NOISE_DB / 20) * wet.std() * random.standard_normal(wet.size)
    return random.choice([-2, 0.1, 1]) * np.pad(wet, (random.integers(2000), 0))


def measure(seed: int) -> dict[str, Any]:
    random = np.random.default_rng(seed)
    case = draw_case(random)
    dry = play(case, random)
    wet = record(case, dry, random)
    started = time.process_time()
    fit = fit_phaser(dry, wet, case.sample_rate)
    return {
        "seed": seed,
        **case._asdict(),
        "stages_found": fit.model.stages,
        "rate_error_percent": 100 * abs(fit.model.rate_hz.item() / case.rate_hz - 1),
        "esr_percent": 100 * fit.holdout_esr,
        "cpu_seconds": time.process_time() - started,
    }


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first case's seed")
    parser.add_argument("--count", type=int, default=30, help="the number of cases")
    args = parser.parse_args()

    print(hardware(["numba", "torch"]), end="\n\n")
    rows = [measure(seed) for seed in range(args.first, args.first + args.count)]
    finish(args.json, rows)
    print_rows(rows, digits=3)
    print(f"Right number of stages: {sum(r['stages'] == r['stages_found'] for r in rows)}")
    for name in ("rate_error_percent", "esr_percent", "cpu_seconds"):
        values = [row[name] for row in rows]
        print(f"{name}: median {np.median(values):.2g}, worst {max(values):.2g}")


if __name__ == "__main__":
    main()
