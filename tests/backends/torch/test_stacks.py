"""Large stacks of sections get their gradient by another way than small ones."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch.utils.checkpoint import checkpoint

import allpole
from allpole_backends.torch import _stacks
from support.unrolled_torch import assert_close


def stacks(length):
    generator = torch.Generator().manual_seed(0)
    shapes = (2, length), (3, 2, length, 2), (3, 2, length, 2), (3, 2, 3)
    draws = (torch.rand(shape, dtype=torch.float64, generator=generator) for shape in shapes)
    return [(0.8 * each - 0.4).requires_grad_() for each in draws]


def stacked(x, b, a, state):
    return allpole.sections(x, b, a, state=state, return_state=True)


def looped(x, b, a, state):
    states = []
    for s in range(len(b)):
        x, final = allpole.iir(x, b[s], a[s], state=state[s], return_state=True)
        states.append(final)
    return x, torch.stack(states)


def takes(tensor):
    found, nodes = set(), [tensor.grad_fn]
    while nodes:
        node = nodes.pop()
        if node is not None and node not in found:
            found.add(node)
            nodes += [following for following, _ in node.next_functions]
    return sum("Take" in node.name() for node in found)


@pytest.mark.parametrize(("fewer", "count"), [(0, 6), (1, 0)])
def test_each_side_of_the_threshold(fewer, count):
    inputs = stacks(_stacks.MIN_SECTION_BYTES // 32 - fewer)
    outputs = stacked(*inputs)[0], looped(*inputs)[0]
    assert takes(outputs[0]) == count
    assert_close(*(torch.autograd.grad(y.sin().sum(), inputs) for y in outputs))


@pytest.mark.parametrize("loss", [lambda y, s: y.sin().sum(), lambda y, s: s[0].sum(), None])
def test_partial_losses_twice_and_under_checkpointing(loss, monkeypatch):
    monkeypatch.setattr(_stacks, "MIN_SECTION_BYTES", 0)
    inputs = stacks(5)
    if loss is None:
        assert torch.autograd.gradcheck(stacked, inputs, fast_mode=True, check_batched_grad=True)
        assert torch.autograd.gradgradcheck(stacked, inputs, fast_mode=True)
        return
    expected = torch.autograd.grad(loss(*looped(*inputs)), inputs)
    for outputs in stacked(*inputs), checkpoint(stacked, *inputs, use_reentrant=False):
        total = loss(*outputs)
        found = [torch.autograd.grad(total, inputs, retain_graph=True) for _ in range(2)]
        assert_close(found, [expected] * 2)


@pytest.mark.filterwarnings("ignore:Anomaly Detection")
def test_anomaly_detection_sees_no_unwritten_memory(monkeypatch):
    monkeypatch.setattr(_stacks, "MIN_SECTION_BYTES", 0)
    monkeypatch.setattr(_stacks, "np", SimpleNamespace(empty=lambda s, d: np.full(s, np.nan, d)))
    inputs = stacks(5)
    with torch.autograd.detect_anomaly():
        found = torch.autograd.grad(stacked(*inputs)[0].sum(), inputs)
    assert_close(found, torch.autograd.grad(looped(*inputs)[0].sum(), inputs))
