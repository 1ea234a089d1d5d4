"""Sums a fit up in one word, and in one sentence that says why and what to try."""

from collections.abc import Sequence
from typing import NamedTuple

CLOSE_ESR, POOR_ESR = 0.01, 0.05


class Findings(NamedTuple):
    """What a look at a fitted effect shows. Each sentence also says what to try."""

    advice: str
    """What to try about an error that has no known cause."""
    doubts: Sequence[str] = ()
    """What the recordings leave undetermined."""
    cause: str | None = None
    """What the error comes from, if that is known."""
    is_other_effect: bool = False
    measured: dict[str, float | None] | None = None
    covered_db: tuple[float, float] | None = None


def judge_effect(
    esrs: Sequence[float | None],
    channel_esrs: Sequence[float | None],
    doubts: Sequence[str],
    findings: Findings,
) -> tuple[str, str]:
    """Return the verdict on a fitted and a held-out ESR, and its reason."""
    fitted, held_out = esrs
    esr, part = (fitted or 0.0, "fitted") if held_out is None else (held_out, "held-out")
    error = f"The {part} error is {percent(esr)}"
    if findings.is_other_effect or not esr < CLOSE_ESR:
        verdict = "fair" if esr <= POOR_ESR and not findings.is_other_effect else "poor"
        if findings.cause is None and doubts:
            return verdict, f"{error}, and {continued(doubts[0])}"
        return verdict, f"{error}{findings.cause or findings.advice}"
    if doubts:
        return "fair", f"{error}, but {continued(doubts[0])}"
    if held_out is None:
        return (
            "fair",
            f"{error}, but no sound was held out to test it on; leave some with --holdout.",
        )
    worst, channel = max((each or 0.0, index + 1) for index, each in enumerate(channel_esrs))
    if worst >= CLOSE_ESR:
        return "fair", (
            f"{error}, but {percent(worst)} on channel {channel}; check that the channels have "
            "the same settings and levels."
        )
    return "close", f"{error} and nothing is left undetermined, so try it on your own music."


def percent(fraction: float) -> str:
    """Write a share with two digits or so, and never with an exponent."""
    return "under 0.001%" if fraction < 1e-5 else f"{float(f'{100 * fraction:.2g}'):g}%"


def continued(sentence: str) -> str:
    """Make a sentence the second half of another."""
    return sentence[0].lower() + sentence[1:]
