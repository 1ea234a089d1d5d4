"""Tests that need a GPU. Without one, they show as skipped."""

import warnings

import numpy as np
import pytest
import torch

import allpole
import allpole.compat
from allpole.verify import check_backend
from allpole_backends.cupy import CupyBackend
from support.backends import register
from support.cuda_harness import HarnessBackend, short_chunks, whole_rows
from support.cuda_harness.comparison import calls, check, edge_calls
from support.cuda_harness.hard_filters import FILTERS, example, extended, relative_error, run

cupy = pytest.importorskip("cupy", reason="needs CuPy")

from allpole_backends.cupy import _device  # noqa: E402

# A device that fails its check must fail these tests, so that is no reason to skip them.
REASON = _device.unavailable_reason()

pytestmark = [
    pytest.mark.skipif(REASON is not None, reason=str(REASON)),
    pytest.mark.xdist_group("cuda-device"),
]
needs_torch_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs Torch for CUDA")

IMPULSE_RESPONSE = [1, 0.5, 0.25, 0.125]


def _backend(rule):
    backend = CupyBackend()
    backend._rule = rule
    return backend


def _need_two_devices():
    if cupy.cuda.runtime.getDeviceCount() < 2:
        pytest.skip("needs two GPUs")


def test_the_device_passes_its_check():
    assert CupyBackend().unavailable_reason() is None


@pytest.mark.slow
@pytest.mark.parametrize("rule", [whole_rows, short_chunks])
def test_the_hypothesis_suite(rule):
    with register("cupy-one-path", _backend(rule)):
        assert check_backend("cupy-one-path", effort="standard", seed=0).failures == []


@pytest.mark.parametrize("rule", [whole_rows, short_chunks])
def test_edges_and_orders(rule):
    for order in (0, 1, 32, 33, 256):
        check(_backend(rule), edge_calls("float64", order))


def test_70000_rows():
    for order in (2, 33):
        check(CupyBackend(), calls("float32", order, (70_000,), 3, shared=(0,)))


def test_hard_filters():
    for name, dtype in FILTERS:
        x, a = example(name, dtype, 20_000)
        for adjoint in (False, True):
            exact = extended(x, a, adjoint=adjoint)
            default, sequential = (
                relative_error(run(backend, x, a, adjoint=adjoint), exact)
                for backend in (CupyBackend(), _backend(whole_rows))
            )
            assert default <= 10 * sequential, name


def test_the_device_gives_the_same_bits_as_the_harness():
    device, harness = CupyBackend(), HarnessBackend()
    if harness.unavailable_reason():
        pytest.skip(harness.unavailable_reason())
    x, a = example("four poles at 0.98", "float64", 20_000)
    np.testing.assert_array_equal(*(run(on, x, a, adjoint=False) for on in (device, harness)))


def test_more_than_2_to_the_31_samples():
    length = 2**31 + 1000
    if cupy.cuda.Device().mem_info[0] < 5 * length:
        pytest.skip("needs 11 GB of free GPU memory")
    x = cupy.broadcast_to(cupy.ones(1, np.float32), (length,))
    y = allpole.forward(x, cupy.array([-0.5], np.float32))
    assert y[:2].tolist() + y[-2:].tolist() == [1, 1.5, 2, 2]


def test_a_second_device():
    _need_two_devices()
    with cupy.cuda.Device(1):
        x = cupy.array([1.0, 0, 0, 0])
    y, state = allpole.forward(x, [-0.5], return_state=True)
    assert (y.device.id, state.device.id, y.tolist()) == (1, 1, IMPULSE_RESPONSE)
    with warnings.catch_warnings(action="error"):  # CuPy warns when it reads from a peer.
        results = [
            *allpole.adjoint(x, [-0.5], y, grad_state=state),
            *allpole.iir(x, [1.0, 1.0], [-0.5], return_state=True),
            *allpole.compat.lfilter([1.0], [1.0, -0.5], x, zi=[0.0]),
            *allpole.design.cascade([(x, x), (x, None)]),
            allpole.design.stable_coefficients(x),
        ]
    assert {result.device.id for result in results} == {1}
    with pytest.raises(allpole.AllpoleError, match="one device"):
        allpole.forward(x, cupy.array([-0.5]))


def test_cupy_calls_stay_on_the_callers_stream_and_never_wait():
    """Capturing a graph fails on any synchronisation, and records only the captured stream."""
    x, a, stream = cupy.zeros(5000), cupy.array([-0.5]), cupy.cuda.Stream(non_blocking=True)
    cupy.cuda.Device().synchronize()
    with stream:
        allpole.forward(x, a)  # Compiles the kernels and fills the stream's memory pool.
        stream.begin_capture()
        y = allpole.forward(x, a)
        graph = stream.end_capture()
        x[0] = 1
        graph.launch()
        assert y[:4].tolist() == IMPULSE_RESPONSE


@needs_torch_cuda
@pytest.mark.parametrize("index", [0, 1])
def test_torch_gradients_on_a_busy_side_stream(index):
    if index:
        _need_two_devices()
    device = torch.device("cuda", index)
    for _ in range(2):  # The first round compiles, which would let a wrong stream catch up.
        stream = torch.cuda.Stream(device)
        with torch.cuda.stream(stream):
            a = torch.tensor([-0.5], device=device, requires_grad=True)
            x = torch.zeros(4, device=device)
            torch.cuda._sleep(10**8)
            x[:1].fill_(1)
            y = allpole.forward(x, a)
            y.sum().backward()
            assert (y.device, y.tolist(), a.grad.tolist()) == (device, IMPULSE_RESPONSE, [-2.75])


@needs_torch_cuda
def test_torch_calls_never_wait_and_use_torchs_memory():
    x, a = torch.ones(100_000, device="cuda"), torch.tensor([-0.5], device="cuda")
    allpole.forward(x, a)
    pool_bytes, torch_bytes = (
        cupy.get_default_memory_pool().used_bytes(),
        torch.cuda.memory_allocated(),
    )
    torch.cuda._sleep(2 * 10**9)
    y = allpole.forward(x, a)
    assert not torch.cuda.current_stream().query()
    assert cupy.get_default_memory_pool().used_bytes() <= pool_bytes
    assert torch.cuda.memory_allocated() >= torch_bytes + y.nbytes
    assert y[-1].item() == 2
