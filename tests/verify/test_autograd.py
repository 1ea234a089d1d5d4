"""The verifier catches derivatives that Torch's side of allpole drops without an error."""

from types import SimpleNamespace

import array_api_compat.torch
import pytest

from allpole import _registry
from allpole.design import _bilinear, _stable
from allpole.verify import check_backend
from allpole.verify._tolerance import MismatchError
from allpole.verify._torch_properties import design_gradients
from allpole_backends.torch import _fused, _operators
from allpole_backends.torch._differentiable import DifferentiableBackend
from support.planted_backends import check_one


@pytest.fixture(autouse=True)
def _nothing_to_compile(monkeypatch):
    monkeypatch.setattr(_registry, "automatic_name", lambda device, index: "numpy")


def failed(filter_name):
    report = check_backend("torch", effort="quick", filters=[filter_name])
    return {check.property for check in report.checks if check.failure}


def test_a_final_state_of_scipy_that_drops_its_gradient_is_caught(monkeypatch):
    right = DifferentiableBackend.transposed

    def wrong(*arguments):
        y, state = right(*arguments)
        return y, state.detach() + 0 * state

    assert failed("transposed") == set()
    monkeypatch.setattr(DifferentiableBackend, "transposed", wrong)
    assert failed("transposed") == {"transposed"}


def test_a_design_function_that_drops_its_gradient_is_caught(monkeypatch):
    monkeypatch.setattr(array_api_compat.torch, "tanh", lambda x: x.detach().tanh() + 0 * x)
    assert failed("forward") == {"design gradients"}


@pytest.mark.parametrize(
    ("module", "name"),
    [(_bilinear, "_zero"), (_bilinear, "_held_adjoint"), (_stable, "_lower_gradient")],
)
def test_a_wrong_derivative_by_hand_is_caught(monkeypatch, module, name):
    def wrong(*arguments):
        if name == "_held_adjoint":
            arguments[-1][0][...] = arguments[-2][0]
        return arguments[-1]

    monkeypatch.setattr(module, name, wrong)
    with pytest.raises(MismatchError):
        list(design_gradients(None, SimpleNamespace(recipe=SimpleNamespace(seed=0))))


@pytest.mark.xdist_group("verify-smooth")
def test_a_dropped_second_derivative_of_smooth_is_caught(monkeypatch):
    right = DifferentiableBackend.smooth_adjoint

    def wrong(self, grad_y, x, attack, *rest):
        return right(self, grad_y, x, attack.detach(), *rest)

    monkeypatch.setattr(DifferentiableBackend, "smooth_adjoint", wrong)
    assert failed("smooth") == {"higher derivatives"}


@pytest.mark.parametrize("filter_name", ["forward", "fir", "iir", "smooth", "sections"])
def test_a_backward_pass_that_ignores_its_saved_tensors_is_caught(filter_name, monkeypatch):
    right = _fused._Fused

    class Forgetful(right):
        @staticmethod
        def forward(ctx, *arguments):
            y = right.forward(ctx, *arguments)
            ctx.kept = [None if tensor is None else tensor.data for tensor in (y, *arguments[:4])]
            return y

        @staticmethod
        def backward(ctx, grad_y):
            known = {
                name: getattr(ctx, name) for name in ("plan", "gives_state", "needs_input_grad")
            }
            return right.backward(SimpleNamespace(**known, saved_tensors=ctx.kept), grad_y)

    monkeypatch.setattr(_fused, "_Fused", Forgetful)
    (failure,) = check_one("torch", filter_name, "saved tensors").failures
    assert "through training" in failure
    assert "changed in place: the gradient in" in failure


@pytest.mark.parametrize(
    ("route", "owner", "name"),
    [
        ("create_graph", DifferentiableBackend, "fir_adjoint"),
        ("torch.func", DifferentiableBackend, "fir"),
        ("the operator", _operators, "filter_operator"),
        ("the operator", _operators, "adjoint_operator"),
    ],
)
def test_a_fault_on_one_route_is_caught(route, owner, name, monkeypatch):
    right = getattr(owner, name)

    def wrong(*arguments):
        result = right(*arguments)
        return (1.01 * result[0], *result[1:]) if isinstance(result, tuple) else 1.01 * result

    monkeypatch.setattr(owner, name, wrong)
    (failure,) = check_one("torch", "fir", "saved tensors").failures
    assert f"through {route}, with no hooks: " in failure
