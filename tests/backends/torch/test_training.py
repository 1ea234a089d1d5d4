"""Tensors in an ordinary training loop."""

import warnings

import numpy as np
import pytest
import torch
import torch.utils.checkpoint
from torch.func import grad, jacfwd, jacrev, vmap

import allpole
from allpole import _registry
from allpole.compat import sample_wise_lpc
from allpole.protocol import Signature, Timing
from allpole_backends.numpy import NumpyBackend
from allpole_backends.torch import _kernels
from support.backends import register
from support.doc_examples import python_blocks
from support.unrolled_torch import assert_close, problem

IMPULSE, POLE = torch.tensor([1.0, 0, 0, 0]), torch.tensor([-0.5])
FILTERS = ["forward", "fir", "iir", "smooth"]


class Spy(NumpyBackend):
    def __init__(self):
        self.calls, self.limits = [], []

    def with_thread_limit(self, threads):
        self.limits.append(threads)
        return self

    def forward(self, *arguments):
        self.calls.append(("forward", arguments, result := super().forward(*arguments)))
        return result

    def adjoint(self, *arguments):
        self.calls.append(("adjoint", arguments, result := super().adjoint(*arguments)))
        return result


@pytest.fixture
def spy():
    with register("spy", backend := Spy()):
        yield backend


def total(a):
    return allpole.forward(IMPULSE, a).sum()


def test_derivatives_of_a_decaying_impulse_to_third_order(backend):
    for mode in (jacfwd, jacrev):
        derivatives = [mode(total), mode(mode(total)), mode(mode(mode(total)))]
        assert [derivative(POLE).item() for derivative in derivatives] == [-2.75, 5, -6]
    assert grad(lambda x: allpole.forward(x, POLE).sum())(IMPULSE).tolist() == [1.875, 1.75, 1.5, 1]
    assert vmap(grad(total))(torch.tensor([[-0.5], [0.0]])).tolist() == [[-2.75], [-1]]


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize("cut", range(8))
def test_gradients_cross_a_cut_through_the_state(name, cut):
    _, loop, inputs = problem(name)
    leaves = [t.requires_grad_() for t in inputs]
    x, *coefficients, state = leaves
    blocks = []
    for part in (slice(cut), slice(cut, None)):
        rows = coefficients if name == "smooth" else [c[..., part, :] for c in coefficients]
        y, state = getattr(allpole, name)(x[..., part], *rows, state=state, return_state=True)
        blocks.append(y)
    outputs = torch.cat(blocks, -1), loop(*leaves)
    assert_close(*((y, torch.autograd.grad(y.sin().sum(), leaves)) for y in outputs))


def test_an_empty_signal_backwards():
    x, a, state = (torch.tensor(v, requires_grad=True) for v in ([], [-0.5], [0.25]))
    y, final = allpole.forward(x, a, state=state, return_state=True)
    (y.sum() + 3 * final.sum()).backward()
    assert [t.tolist() for t in (y, final, x.grad, a.grad, state.grad)] == [
        [],
        [0.25],
        [],
        [0],
        [3],
    ]


def test_a_plain_backward_pass_is_one_adjoint_call_on_the_same_memory(spy):
    a = POLE.clone().requires_grad_()
    with allpole.use_backend("spy"):
        y = allpole.forward(IMPULSE, a)
    y.backward(seed := torch.ones(4))
    (_, forward_arguments, result), (_, adjoint_arguments, _) = spy.calls
    assert a.grad == -2.75
    pairs = [(forward_arguments[0], IMPULSE), (result, y), (adjoint_arguments[0], seed)]
    assert all(array.ctypes.data == tensor.data_ptr() for array, tensor in pairs)


def test_a_gradient_that_is_not_needed_is_not_computed(spy):
    x = IMPULSE.clone().requires_grad_()
    # Nothing needs the output, so it may be changed in place.
    allpole.forward(x, POLE, backend="spy").mul_(2).sum().backward()
    assert spy.calls[1][2][1] is None
    assert x.grad.tolist() == [3.75, 3.5, 3, 2]


def test_changing_an_output_that_is_needed_raises():
    y = allpole.forward(IMPULSE, POLE.clone().requires_grad_()).mul_(2)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        y.sum().backward()


def test_kernels_keep_to_torchs_thread_count_and_leave_it_alone(spy):
    before = torch.get_num_threads()
    try:
        for threads in (1, 2):
            torch.set_num_threads(threads)
            allpole.forward(IMPULSE, POLE, backend="spy")
            allpole.forward(torch.ones(19, 160_000, dtype=torch.float64), POLE)
            assert torch.get_num_threads() == threads
    finally:
        torch.set_num_threads(before)
    assert spy.limits == [1, 2]


@pytest.mark.parametrize("half", [torch.bfloat16, torch.float16])
def test_half_types_are_computed_in_float32_under_autocast(half, backend):
    x, a = torch.ones(1000, dtype=half, requires_grad=True), torch.tensor([-0.999])
    with torch.autocast("cpu", dtype=half):
        y = allpole.forward(x, a)
    y[-1].backward()
    radius = -a.item()
    # Each of 1000 steps rounds once.
    assert y[-1].item() == pytest.approx((1 - radius**1000) / (1 - radius), rel=1000 * 2**-24)
    assert (y.dtype, x.grad.dtype) == (torch.float32, half)
    assert x.grad[0].item() == pytest.approx(radius**999, rel=torch.finfo(half).eps)


def test_tensors_mix_with_lists_and_arrays_and_promote():
    a = POLE.clone().requires_grad_()
    y = allpole.forward(np.array([0, 0, 0, 1])[::-1], a)
    y.sum().backward()
    assert (y.dtype, a.grad.dtype, a.grad.item()) == (torch.float64, torch.float32, -2.75)
    assert allpole.smooth(IMPULSE, 0.5, 0.5).dtype == torch.float32


def test_lazily_conjugated_and_negated_tensors():
    _, loop, (x, a, state) = problem("forward", dtype=torch.complex128)
    assert_close(allpole.forward(x.conj(), a, state=state), loop(x.conj(), a, state))
    real = (x.conj().imag, a.real, state.real)
    assert_close(allpole.forward(*real[:2], state=real[2]), loop(*real))


def test_inference_mode_and_checkpointing():
    with torch.inference_mode():
        assert total(POLE.clone()) == 1.875
    a = POLE.clone().requires_grad_()
    torch.utils.checkpoint.checkpoint(total, a, use_reentrant=False).backward()
    assert a.grad == -2.75


def test_a_device_with_no_kernel_is_served_by_the_cpu_with_one_warning():
    class OnMps:
        is_cpu, device = False, torch.device("mps")

    _registry.automatic_name.cache_clear()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert [_kernels.choose(None, OnMps()) for _ in range(2)] == ["numba", "numba"]
    assert ["mps are copied to the CPU" in str(warning.message) for warning in caught] == [True]
    signature = Signature.of("forward", (IMPULSE, None, POLE, None), Timing())
    call = _kernels.KernelCall("numba", signature, IMPULSE.to("meta"))
    assert call.run((IMPULSE, None, POLE, None))[0].is_meta


def test_sample_wise_lpc():
    x = torch.tensor([[1.0, 2, 3, 4]])
    a = torch.tensor([[[0.1, 0.2], [-0.5, 0.25], [0.5, -0.25], [-1, 0.5]]])
    assert sample_wise_lpc(x, a).tolist() == [[1, 2.5, 2, 4.75]]
    _, zi = sample_wise_lpc(x[:, :1], a[:, :1], return_zf=True)
    y, zf = sample_wise_lpc(x[:, 1:], a[:, 1:], zi, True)
    assert (zi.tolist(), y.tolist(), zf.tolist()) == ([[1, 0]], [[2.5, 2, 4.75]], [[4.75, 2]])


def test_the_readme_example_learns_its_filter():
    (example,) = [block for block in python_blocks("README.md") if "backward" in block]
    torch.manual_seed(0)
    exec(example, namespace := {})
    assert len([line for line in example.splitlines() if line]) <= 10
    y, target = namespace["y"], namespace["target"]
    assert (y - target).square().sum() < 1e-3 * target.square().sum()
