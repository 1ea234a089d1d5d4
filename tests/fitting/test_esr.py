"""The error-to-signal ratio."""

import numpy as np
import pytest
import torch

import allpole
from allpole.fitting import esr


@pytest.mark.parametrize("make", [list, np.array, torch.tensor])
def test_the_sums_run_over_all_axes(make):
    output, target = make([[1.0, 0.0], [3.0, 2.0]]), make([[1.0, 1.0], [1.0, 2.0]])
    assert float(esr(output, target)) == pytest.approx(5 / 7)


def test_it_is_differentiable():
    output = torch.tensor([3.0, 0.0], requires_grad=True)
    esr(output, torch.ones(2)).backward()
    assert output.grad.tolist() == [2, -1]


def test_a_silent_target_has_no_finite_ratio():
    assert esr(torch.ones(2), torch.zeros(2)).isposinf()
    assert esr(torch.zeros(2), torch.zeros(2)).isnan()


def test_shapes_are_not_broadcast():
    with pytest.raises(allpole.ArgumentError, match=r"\(2, 3\) and target \(3,\)"):
        esr(np.ones((2, 3)), np.ones(3))
