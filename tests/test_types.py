"""What a user's type checker makes of the public filters."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PROGRAM = """
from typing import assert_type
import numpy as np
from torch import Tensor
import allpole

def calls(t: Tensor, n: np.ndarray) -> None:
    assert_type(allpole.forward(t, t), Tensor)
    assert_type(allpole.forward(n, n, hop=4), np.ndarray)
    assert_type(allpole.forward([1.0], [0.5]), np.ndarray)
    assert_type(allpole.forward(n, t), Tensor)
    assert_type(allpole.forward(t, t, return_state=True), tuple[Tensor, Tensor])
    assert_type(allpole.fir(n, n, return_state=True), tuple[np.ndarray, np.ndarray])
    assert_type(allpole.iir(t, [1.0], n, state=t), Tensor)
    assert_type(allpole.sections(n, n, n, return_state=False), np.ndarray)
    assert_type(allpole.smooth(t, 0.1, 0.2), Tensor)
    assert_type(allpole.svf(t, t, return_state=True), tuple[Tensor, Tensor])
    assert_type(allpole.delay(n, 2.5, fraction="cubic"), np.ndarray)
    assert_type(allpole.comb(t, t, [0.5], max_samples=9), Tensor)
    assert_type(allpole.tangent(None, t, t, t), Tensor)
    assert_type(allpole.adjoint(t, t, t).a, Tensor)
    assert_type(allpole.adjoint(n, [0.5], n).x, np.ndarray)
    allpole.forward(n, n, interpolation="cubic")  # type: ignore[call-overload]
"""


@pytest.mark.slow
def test_tensors_give_tensors_and_arrays_give_arrays():
    pytest.importorskip("mypy")
    options = ["--warn-unused-ignores", "--follow-imports=silent", "--config-file="]
    checked = subprocess.run(
        [sys.executable, "-m", "mypy", *options, "-c", PROGRAM],
        cwd=ROOT,
        env=os.environ | {"MYPYPATH": str(ROOT / "backends")},
        capture_output=True,
        text=True,
    )
    assert checked.returncode == 0, checked.stdout
