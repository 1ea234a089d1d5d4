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
}

# The phaser's figures that are not in its table of settings: its paper's form, and two summaries.
PHASER = {
    "form": "which of the two models this is",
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
}


def print_verdict(report: Mapping[str, Any]) -> None:
    """Print the verdict with its reason, and then the remarks that the reason does not repeat."""
    print_line(f"Verdict: {report['verdict']}. {report['reason']}")
    print_line()
    remarks = [remark for remark in report["remarks"] if remark[1:] not in report["reason"]]
    for line in remarks + [""] * bool(remarks):
        print_line(line)
