"""Sums a fit up in one word, and in one sentence that says why and what to try."""

from collections.abc import Sequence
from typing import NamedTuple

from allpole.fitting._residual import Residual

PROMISED_ESR = 0.015
"""On other audio. The take itself must do better, since it is the easiest audio there is."""
CLOSE_ESR, POOR_ESR = 0.01, 0.05

_MOST_OF_A_GAINS_ERROR = 0.05
_MOST_GAIN_ERROR_DB = 1.0  # An ESR of 1.5%.
# The most of its energy that ordinary audio has in each band, by the band's lower edge in Hz.
_BAND_SHARES = {0: 0.8, 150: 1.0, 600: 1.0, 2000: 0.5, 6000: 0.2}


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
    residual: Residual | None = None
    """Given if it had to be looked at already."""


def find_flaws(
    esrs: Sequence[float | None], gain_esrs: Sequence[float | None], residual: Residual
) -> list[str]:
    """Give a sentence on the first sign, if there is one, that a low error hides a wrong clone."""
    flaws = []
    pairs = zip(esrs, gain_esrs, strict=True)
    left = max((esr / by_gain for esr, by_gain in pairs if esr is not None and by_gain), default=0)
    if left > _MOST_OF_A_GAINS_ERROR:
        flaws.append(f"The clone leaves {percent(left)} of the error that a plain gain would")
    level_db, at_level = max(residual.by_level.items(), key=lambda item: item[1], default=(0, 0))
    if at_level > PROMISED_ESR:
        flaws.append(f"The clone is {percent(at_level)} wrong at input levels near {level_db} dB")
    low_hz = max(residual.by_band, key=lambda hz: residual.by_band[hz] * _BAND_SHARES[hz])
    if residual.by_band[low_hz] * _BAND_SHARES[low_hz] > CLOSE_ESR:
        band = band_name(low_hz, list(residual.by_band))
        flaws.append(f"The clone is {percent(residual.by_band[low_hz])} wrong {band}")
    if residual.gain_error_db > _MOST_GAIN_ERROR_DB:
        flaws.append(f"The clone's gain is at times {residual.gain_error_db:.1f} dB off")
    return [
        f"{flaw}, for an unknown reason; listen to the difference with --listen."
        for flaw in flaws[:1]
    ]


def band_name(low_hz: int, edges_hz: list[int]) -> str:
    high_hz = next((hz for hz in edges_hz if hz > low_hz), None)
    if high_hz is None:
        return f"above {low_hz:,} Hz"
    return f"from {low_hz:,} to {high_hz:,} Hz" if low_hz else f"below {high_hz:,} Hz"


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
