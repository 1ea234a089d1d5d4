"""Points in the compressor fit's search, with each part that it can try."""

from allpole.fitting.compressor._parameters import Design

_CORE = {"threshold_db": -22, "ratio": 2.5, "attack_ms": 7, "release_ms": 50, "makeup_db": 2}
_PAPER = _CORE | {"rms_ms": 2.5}
_TAPS = [0.8, 0.3, -0.1, 0.05, 0, 0.02, 0, 0.01]
_TONE = _PAPER | {"highpass_hz": 12, "shelf_hz": 150, "shelf_db": -2, "taps": _TAPS}
_SLOW = {"slow_attack_ms": 18, "slow_release_ms": 370, "slow_mix": 0.3}

TRIAL_DESIGNS = {
    "paper": Design(_PAPER),
    "tone": Design(_TONE),
    "slow": Design(_TONE | _SLOW),
    "peak": Design(_CORE | {"knee_db": 9, "mix": 0.7}, "peak"),
    "rms": Design(_PAPER | _SLOW | {"knee_db": 4}, "rms"),
    "envelope": Design(_PAPER | {"sidechain_hz": 200}, "envelope"),
    "decibel": Design(_PAPER | {"knee_db": 6}, "decibel"),
    "decoupled": Design(_CORE | _SLOW | {"knee_db": 6, "sidechain_hz": 90}, "decoupled"),
}
