"""The programs whose training steps `steps.py` times."""
