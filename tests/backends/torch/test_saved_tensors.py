"""The backward pass sees what autograd saved, and a call leaves the caller's tensors alone."""

import gc
import weakref

import pytest
import torch
from torch.autograd.graph import saved_tensors_hooks
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils.checkpoint import checkpoint

import allpole
from support.unrolled_torch import assert_close, problem

FILTERS = ["forward", "fir", "iir", "smooth"]


def leaves(length):
    x = torch.randn(2, length, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    return x.requires_grad_(), torch.tensor([-0.5, 0.25], dtype=x.dtype, requires_grad=True)


@pytest.mark.parametrize("length", [16, 4096, 4097])
@pytest.mark.parametrize("saves_more", [False, True])
def test_an_output_may_be_changed_in_place_under_checkpointing(length, saves_more):
    if saves_more and not hasattr(torch._C._autograd, "_top_saved_tensors_default_hooks"):
        pytest.skip("this Torch does not tell whether hooks are set")

    def block(x, a):
        y = allpole.forward(x, a)
        y += x
        return y.square() if saves_more else y

    x, a = leaves(length)
    expected = torch.autograd.grad((allpole.forward(x, a) + x).square().sum(), (x, a))
    for _ in range(2):
        y = checkpoint(block, x, a, use_reentrant=False)
        assert_close(torch.autograd.grad((y if saves_more else y.square()).sum(), (x, a)), expected)


@pytest.mark.parametrize("length", [16, 4096, 4097])
def test_a_hook_that_clones_protects_the_saved_output(length):
    x, a = leaves(length)
    expected = torch.autograd.grad(2 * allpole.forward(x, a).sum(), (x, a))
    with saved_tensors_hooks(torch.clone, lambda saved: saved):
        y = allpole.forward(x, a)
    assert_close(torch.autograd.grad(y.mul_(2).sum(), (x, a)), expected)


@pytest.mark.parametrize("length", [16, 4097])
def test_checkpointing_frees_the_input_and_the_output(length):
    storages = []

    def block(x, a):
        y = allpole.iir(inner := x * 2, a, a)
        storages.extend(weakref.ref(each.untyped_storage()) for each in (inner, y))
        return y.sum()

    loss = checkpoint(block, *leaves(length), use_reentrant=False)
    gc.collect()
    assert [storage() for storage in storages] == [None, None]
    loss.backward()


@pytest.mark.parametrize("replace", [lambda a: a[:1].clone(), lambda a: a.float()])
def test_a_saved_tensor_that_was_replaced_is_refused(replace):
    x, a = leaves(16)
    y = allpole.forward(x, a)
    a.data = replace(a.data)
    with pytest.raises(allpole.ArgumentError, match="saved for the backward pass"):
        y.sum().backward()


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize("kernel", ["numba", "numpy"])
@pytest.mark.parametrize("trains", [False, True])
def test_the_callers_tensors_can_still_be_resized(name, kernel, trains):
    ours, _, inputs = problem(name)
    with allpole.use_backend(kernel):
        y = ours(*(each.detach().requires_grad_(trains) for each in inputs))
    seed = torch.ones(y.shape, dtype=y.dtype)
    if trains:
        y.backward(seed)
    assert [each.resize_(200).numel() for each in (*inputs, seed)] == [200] * (len(inputs) + 1)


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize("pre_dispatch", [False, True])
def test_a_graph_traced_on_real_tensors_keeps_no_output(name, pre_dispatch):
    ours, loop, inputs = problem(name)
    ours(*inputs)
    graph = make_fx(lambda *given: ours(*given), pre_dispatch=pre_dispatch)(*inputs)
    others = [0.5 * each for each in inputs]
    assert_close(graph(*others), loop(*others))
    assert "numba" not in graph.code


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("shape", [(7,), (5, 20), (2, 3, 9)])
def test_a_trace_serves_other_batch_axes(shape):
    a, x = torch.tensor([-0.5, 0.25]), torch.ones(shape)
    traced = torch.jit.trace(lambda x: allpole.forward(x, a), torch.ones(3, 9))
    assert torch.equal(traced(x), allpole.forward(x, a))


def test_designs_and_states_can_be_resized():
    x, design = torch.full((9, 6), 0.1), allpole.design
    results = [*design.biquad("lowpass", x, sample_rate=2), design.stable_coefficients(x)]
    results += [design.reflection_to_direct(x), allpole.forward(x, x[0], return_state=True)[1]]
    assert [each.resize_(999).numel() for each in results] == [999] * 5
