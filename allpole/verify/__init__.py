"""Checks a backend's outputs and gradients against oracles that share no code with it."""

from allpole._core.extras import require

require("hypothesis", "allpole.verify")

from allpole.verify._runner import Check, Report, check_backend  # noqa: E402

__all__ = ["Check", "Report", "check_backend"]
