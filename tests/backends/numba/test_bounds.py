"""No kernel reads or writes outside its arrays. They take raw pointers, so nothing else checks."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from allpole_backends.numba import NumbaBackend

pytestmark = pytest.mark.skipif(os.name != "posix", reason="guard pages need mprotect")


def between_guard_pages(argument):
    here = Path(__file__)
    paths = [str(here.parents[2]), *filter(None, [os.environ.get("PYTHONPATH")])]
    result = subprocess.run(
        [sys.executable, "-X", "faulthandler", here.with_name("guard_pages.py"), argument],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(paths)},
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


@pytest.mark.slow
@pytest.mark.xdist_group("verify-forward")
@pytest.mark.parametrize("name", NumbaBackend().list_paths())
def test_every_path_stays_within_its_arrays(name):
    # The check of paths asks for every choice of gradients, and fails if it misses a path.
    result = between_guard_pages(name)
    assert result["failures"] == []
    assert result["calls"] > 0


def test_an_overrun_by_one_sample_crashes():
    endings = between_guard_pages("overruns")
    assert endings.pop("x 0") == 0
    assert len(endings) == 5
    assert set(endings.values()) <= {-signal.SIGSEGV, -signal.SIGBUS}, endings


@pytest.mark.slow
@pytest.mark.xdist_group("verify-forward")
def test_an_overrun_of_planes_ramps_or_the_wavefront_crashes():
    endings = between_guard_pages("layouts")
    assert len(endings) == 4
    for in_place, *shifted in endings.values():
        assert in_place == 0, endings
        assert set(shifted) <= {-signal.SIGSEGV, -signal.SIGBUS}, endings
