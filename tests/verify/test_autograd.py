"""The verifier catches derivatives that Torch's side of allpole drops without an error."""

import array_api_compat.torch
import pytest

from allpole.verify import check_backend
from allpole_backends.torch._differentiable import DifferentiableBackend


def failed(filter_name):
    report = check_backend("torch", effort="quick", filters=[filter_name])
    return {check.property for check in report.checks if check.failure}


@pytest.mark.xdist_group("verify-forward")
def test_a_design_function_that_drops_its_gradient_is_caught(monkeypatch):
    monkeypatch.setattr(array_api_compat.torch, "tanh", lambda x: x.detach().tanh() + 0 * x)
    assert failed("forward") == {"design gradients"}


@pytest.mark.xdist_group("verify-smooth")
def test_a_dropped_second_derivative_of_smooth_is_caught(monkeypatch):
    right = DifferentiableBackend.smooth_adjoint

    def wrong(self, grad_y, x, attack, *rest):
        return right(self, grad_y, x, attack.detach(), *rest)

    monkeypatch.setattr(DifferentiableBackend, "smooth_adjoint", wrong)
    assert failed("smooth") == {"higher derivatives"}
