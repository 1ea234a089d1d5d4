"""Points in the compressor fit's search, with each part that it can try."""

from allpole.fitting.compressor._parameters import TAPS, Design

_CORE = {"threshold_db": -22, "slope": 0.6, "attack": -5, "release": -3, "makeup_db": 2}
_PAPER = _CORE | {"average": -6}
_TAPS = dict(zip(TAPS, [0.8, 0.3, -0.1, 0.05, 0, 0.02, 0, 0.01], strict=True))
_TONE = _PAPER | {"highpass_hz": 12, "shelf": 5, "shelf_db": -2} | _TAPS
_SLOW = {"slow_attack": -4, "slow_release": -1, "slow_mix": 0.3}

TRIAL_DESIGNS = {
    "paper": Design(_PAPER),
    "tone": Design(_TONE),
    "slow": Design(_TONE | _SLOW),
    "peak": Design(_CORE | {"knee_db": 9, "mix": 0.7}, "peak"),
    "rms": Design(_PAPER | _SLOW | {"knee_db": 4}, "rms"),
}
