"""The paper's phaser, trained by its recipe from a random start, and scored both ways.

In a case named "drawn", the LFO's rate is random too, as in the paper. In one named "known", it
starts at the pedal's, which stands in for retrying seeds until one finds it.
"""

import argparse
import copy

import torch
from scipy import signal

from _effects import RATE_HZ, find_pairs, read_pair
from allpole.fitting import esr, train_paper_phaser
from allpole.models import PaperPhaser

STEPS = 1500
DECIMATION = 5
FIRST_BIAS = 0.1  # At this rate, it starts the stages near 800 Hz, as the default does at 44.1 kHz.
# The paper's hop in milliseconds, and the seconds that are trained on: a sweep at least.
SETTINGS = {"A": (10, 3), "C": (160, 12), "D": (10, 3), "E": (40, 3.5)}
SCORED_SHARE = 4 / 3  # As in the paper, the test is the training signal and a third more.


def cases(args: argparse.Namespace) -> list[str]:
    return [*(f"{name}-known" for name in SETTINGS), "A-drawn"]


def trial(args: argparse.Namespace, case: str, seed: int) -> dict[str, dict[str, float]]:
    name, rate = case.split("-")
    pair, (hop_ms, seconds) = read_pair(*find_pairs(args.data / "phaser")[name]), SETTINGS[name]
    sample_rate = pair.sample_rate / DECIMATION
    trained, scored = (round(share * seconds * sample_rate) for share in (1, SCORED_SHARE))
    dry, wet = (
        torch.tensor(signal.resample_poly(x, 1, DECIMATION)[:scored]) for x in (pair.dry, pair.wet)
    )
    wet = wet * dry.norm() / wet.norm()  # So few steps could not make up for a recording's level.
    start = PaperPhaser.random(sample_rate, hop_ms=hop_ms)
    start.bias = FIRST_BIAS
    if rate == "known":
        start.rate_hz = RATE_HZ[name]

    rows = {}
    for method in ("exact", "frequency sampling"):
        model, options = copy.deepcopy(start), {"frequency_sampling": method != "exact"}
        train_paper_phaser(model, dry[:trained], wet[:trained], epochs=args.steps, **options)
        with torch.no_grad():
            rows[method] = {
                "ESR by frequency sampling, %": 100 * float(esr(model.frequency_sampled(dry), wet)),
                "ESR as a recursion, %": 100 * float(esr(model(dry), wet)),
                "rate error, %": 100 * abs(abs(model.rate_hz.item()) / RATE_HZ[name] - 1),
            }
    return rows
