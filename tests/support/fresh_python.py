"""Runs code in a new interpreter, for what depends on the state of a process."""

import os
import subprocess
import sys
import textwrap


def run_python(code, **environment):
    """Return what the code printed, having checked that it succeeded."""
    result = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(code)],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert result.returncode == 0, result.stderr
    return result.stdout + result.stderr
