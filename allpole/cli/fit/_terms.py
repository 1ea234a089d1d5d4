"""The verdict at the head of a fit's report, and a few words on each term in it."""

from collections.abc import Mapping
from typing import Any

from allpole.cli._console import print_line

ESR = "ESR is the error's energy as a share of the recording's. The fit never saw the held-out end."

MEASURED = {
    "threshold_db": "the level of a sine above which it compresses",
    "ratio": "decibels more in for one more out, without any dry mix",
    "attack_ms": "from 10% to 90% of the gain's fall",
    "release_ms": "from 10% to 90% of the gain's rise",
    "covered_db": "the input levels that the recording pins down",
}

_SHARED = {
    "highpass_hz": "bass below this is cut",
    "shelf_hz": "where a shelf filter's gain changes",
}
SETTINGS = {
    "compressor": _SHARED
    | {
        "threshold_db": "where the curve bends, as the detector hears levels",
        "ratio": "the curve's steepness above that",
        "attack_ms": "the smoother's time for more compression",
        "release_ms": "its time for less",
        "rms_ms": "how long the detector averages",
        "makeup_db": "the gain of quiet sound",
        "slow_mix": "the share of a second, slower smoother",
        "slow_attack_ms": "that smoother's attack",
        "slow_release_ms": "that smoother's release",
        "shelf_db": "the bass shelf's gain",
        "taps": "a short filter for the treble",
        "detector": "what is smoothed: the peak or the RMS level",
        "link": "how the channels' levels make one gain",
        "lookahead_ms": "how early the detector hears the sound",
        "knee_db": "the width of the curve's bend",
        "mix": "the compressed sound's share; the rest is dry",
        "inverted": "whether the polarity is flipped",
    },
    "phaser": _SHARED
    | {
        "form": "which of the two models this is",
        "stages": "all-pass stages; two make one notch",
        "rate_hz": "sweeps in a second, the rate of the LFO",
        "phase_cycles": "where in its sweep the LFO starts",
        "feedback": "the share that is fed back, which sharpens the peaks",
        "loop_highpass_hz": "bass below this is not fed back",
        "loop_delay_samples": "the delay in the feedback",
        "dry_gain": "the gain of the plain sound",
        "loop_gain": "the gain of the stages' input",
        "wet_gain": "the gain of the stages' output",
        "shelf_gain": "the gain above each corner",
        "sweep_range_hz": "the lowest and highest frequency of the stages",
        "most_drift_cycles": "how far the LFO strayed from a steady rate",
        "hop_ms": "the time between readings of the LFO",
        "phase_radians": "where in its sweep the LFO starts",
        "sigma": "how quickly the LFO dies away",
        "amplitude": "the LFO's size before it is shaped",
        "depth": "the width of the sweep",
        "bias": "where the sweep lies",
        "through_gain": "the gain of the plain sound",
        "biquad_b": "the tone filter's numerator",
        "raw_biquad_a": "its denominator, unconstrained",
    },
}

NOTES = {
    "glide_s": "how long the pitch slides from the note before",
    "shape": "0 is a square wave and 1 a saw",
    "decay": "how early the note fades; 1 is a straight line",
    "drive": "how hard the distortion is driven",
    "cutoff_hz, q": "the filter's frequency and resonance, as medians",
    "mss": "the spectral loss that the fit lowers; it depends on the recording's level",
}


def print_verdict(report: Mapping[str, Any]) -> None:
    """Print the verdict with its reason, and then the remarks that the reason does not repeat."""
    print_line(f"Verdict: {report['verdict']}. {report['reason']}")
    print_line()
    remarks = [remark for remark in report["remarks"] if remark[1:] not in report["reason"]]
    for line in remarks + [""] * bool(remarks):
        print_line(line)
