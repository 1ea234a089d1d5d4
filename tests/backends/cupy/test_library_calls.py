"""The calls to CuPy and Torch, against the installed libraries.

CuPy's arrays, pointers, allocator hook and stream wrapper all work on host memory with no driver.
So `host` replaces only what must reach the driver, and the other tests hold those stand-ins to the
real signatures.
"""

import contextlib
import ctypes
import inspect
import re
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import allpole
from allpole import _registry
from allpole._core import arrays, generic
from allpole.protocol import Backend, Timing
from allpole_backends.cupy import CupyBackend, _verdicts
from allpole_backends.cupy._kernels import Kernel, source
from support import cuda_harness
from support.cuda_harness import CpuLauncher, HarnessBackend, RecordingLauncher
from support.cuda_harness.comparison import as_tuple, assert_agrees, calls
from support.cuda_harness.faults import FAULTS
from support.cuda_harness.nvrtc import CUPY_OPTIONS

cupy = pytest.importorskip("cupy", reason="needs CuPy")

from allpole_backends.cupy import _device  # noqa: E402
from allpole_backends.torch.cuda import call_on_device  # noqa: E402

pytestmark = pytest.mark.xdist_group("cuda-harness")

DEVICE = torch.device("cpu", 1)  # Stands for the second GPU.
STREAM_HANDLE = 0x5EED


class TorchStream:
    cuda_stream = STREAM_HANDLE  # All that Torch 2.6 offers.


@pytest.fixture
def host(monkeypatch):
    """Runs CuPy's launches on the CPU, and notes the device and stream of each."""
    if cuda_harness.MISSING:
        pytest.skip(cuda_harness.MISSING)
    seen = SimpleNamespace(devices=[0], streams=[], launches=set(), compiled_on=set())

    @contextlib.contextmanager
    def device(index):
        seen.devices.append(index)
        yield
        seen.devices.pop()

    def raw_module(*, code, options, name_expressions):
        launcher = CpuLauncher(read_source=lambda file: code)
        seen.compiled_on.add(seen.devices[-1])

        def get_function(name):
            assert name in name_expressions

            def launch(grid, block, arguments):
                seen.launches.add((seen.devices[-1], *seen.streams))
                launcher.enqueue(Kernel("", name, *block), *grid, arguments)

            return launch

        return SimpleNamespace(get_function=get_function)

    monkeypatch.setattr(cupy, "RawModule", raw_module)
    monkeypatch.setattr(cupy.cuda, "Device", device)
    monkeypatch.setattr(cupy.cuda.runtime, "getDevice", lambda: seen.devices[-1])
    monkeypatch.setattr(cupy.cuda.Stream, "__enter__", lambda self: seen.streams.append(self.ptr))
    monkeypatch.setattr(cupy.cuda.Stream, "__exit__", lambda *_: seen.streams.clear())
    monkeypatch.setattr(torch.cuda, "current_stream", {DEVICE: TorchStream()}.__getitem__)
    yield seen
    _device._compile.cache_clear()


def _call(method, arguments):
    tensors = [torch.from_numpy(v) if isinstance(v, np.ndarray) else v for v in arguments]
    return call_on_device(getattr(CupyBackend(), method), DEVICE, tensors)


def _host_array(array, device_id):
    memory = cupy.cuda.UnownedMemory(array.ctypes.data, array.nbytes, array, device_id)
    return cupy.ndarray(array.shape, array.dtype, cupy.cuda.MemoryPointer(memory, 0))


@pytest.mark.parametrize(
    ("dtype", "batch", "length"),
    [("float32", (2,), 2100), ("complex128", (), 9), ("float32", (2,), 0), ("float32", (0,), 9)],
)
def test_tensors_are_filtered_on_their_device_and_torchs_stream(host, dtype, batch, length):
    for method, arguments in calls(dtype, 2, batch, length):
        results = as_tuple(_call(method, arguments))
        assert not any(tensor._is_view() for tensor in results)
        assert_agrees(tuple(tensor.numpy() for tensor in results), method, arguments)
    assert host.launches == (set() if batch == (0,) else {(1, STREAM_HANDLE)})
    assert (host.devices, host.streams) == ([0], [])


def test_cupy_arrays_are_filtered_on_their_own_device(host):
    def allocate(size_bytes):
        return _host_array(np.empty(size_bytes, np.uint8), host.devices[-1]).data

    for device_id in (2, 3):
        operands = [
            _host_array(np.array(v, np.float32), device_id) for v in ([1, 0], [[1, 1]], [0, 0])
        ]
        with cupy.cuda.using_allocator(allocate):
            assert CupyBackend().forward(*operands, Timing()).device.id == device_id
    assert host.launches == {(2,), (3,)}
    assert host.compiled_on == {2, 3}


@pytest.fixture
def machine(host, monkeypatch, tmp_path):
    """Adds what the check of a device calls. The stream that a device starts with is "callers"."""
    runtime = cupy.cuda.runtime
    host.streams[:], host.driver = ["callers"], 13_000

    def stream(name):
        return SimpleNamespace(use=lambda: host.streams.__setitem__(0, name))

    def allocate(size_bytes):
        return _host_array(np.empty(size_bytes, np.uint8), host.devices[-1]).data

    def to_host(array):
        memory = (ctypes.c_char * array.data.mem.size).from_address(array.data.mem.ptr)
        offset = array.data.ptr - array.data.mem.ptr
        return np.ndarray(array.shape, array.dtype, memory, offset, array.strides).copy()

    monkeypatch.setenv("CUPY_CACHE_DIR", str(tmp_path))
    monkeypatch.delenv("CUPY_CACHE_IN_MEMORY", raising=False)
    monkeypatch.setattr(_verdicts, "_verdicts", {})
    monkeypatch.setattr(_device, "unavailable_reason", lambda: None)
    monkeypatch.setattr(cupy, "asarray", lambda v: _host_array(v.copy(), host.devices[-1]))
    monkeypatch.setattr(cupy, "asnumpy", to_host)
    monkeypatch.setattr(cupy.cuda, "MemoryPool", lambda: SimpleNamespace(malloc=allocate))
    monkeypatch.setattr(cupy.cuda, "Stream", lambda *, non_blocking: stream("own"))
    monkeypatch.setattr(cupy.cuda, "get_current_stream", lambda: stream(host.streams[0]))
    monkeypatch.setattr(cupy.cuda.nvrtc, "getVersion", lambda: (13, 0))
    properties = {"name": b"stand-in", "major": 7, "minor": 5}
    monkeypatch.setattr(runtime, "getDeviceProperties", lambda index: properties)
    monkeypatch.setattr(runtime, "deviceGetPCIBusId", lambda index: f"0000:0{index}:00.0")
    monkeypatch.setattr(runtime, "runtimeGetVersion", lambda: 13_000)
    monkeypatch.setattr(runtime, "driverGetVersion", lambda: host.driver)
    return host


def test_the_check_runs_on_the_named_device_and_a_stream_of_its_own(machine, tmp_path):
    assert CupyBackend().device_fault(2) is None
    assert machine.launches == {(2, "own")}
    assert (machine.devices, machine.streams) == ([0], ["callers"])
    assert len(list((tmp_path / "allpole-passes").iterdir())) == 1


def test_the_current_devices_fault_makes_the_backend_unavailable(machine, monkeypatch):
    fault = FAULTS["sequential forward"]
    monkeypatch.setattr(_device, "source", lambda file: source(file).replace(fault.old, fault.new))
    machine.devices.append(3)
    assert re.search("on device 3.*'sequential forward'", CupyBackend().unavailable_reason())
    assert machine.streams == ["callers"]


def test_a_build_is_one_card_and_one_driver(machine):
    first, second = (_device.CupyDevices().build(index) for index in (0, 1))
    machine.driver += 10
    assert len({first, second, _device.CupyDevices().build(0)}) == 3


def test_passes_stay_off_the_disk_if_cupys_kernels_do(monkeypatch):
    monkeypatch.setenv("CUPY_CACHE_IN_MEMORY", "1")
    assert _device.CupyDevices().folder() is None


def test_arithmetic_around_the_kernels_runs_on_the_arrays_device(host, monkeypatch):
    class OnThirdGpu:
        device = property(lambda self: cupy.cuda.Device(2))

    monkeypatch.setattr(cupy, "ndarray", OnThirdGpu)
    current = arrays.on_own_device(lambda *_, **__: host.devices[-1])
    assert (current(1.0, OnThirdGpu()), current(a=OnThirdGpu()), current(np.ones(1))) == (2, 2, 0)


def test_mixed_devices_are_refused():
    with pytest.raises(allpole.AllpoleError, match=r"a is on .*1.* but x is on .*0"):
        allpole.forward(_host_array(np.ones(4), 0), _host_array(np.ones(1), 1))


def test_nothing_is_copied_in_or_out(host):
    tensor, seen = torch.zeros(5, 8)[1:, ::2].T, {}

    def method(array, flag):
        seen["input"], seen["output"] = array, cupy.empty((3, 4), np.float64)[1:, 1:]
        return seen["output"], flag

    output, flag = call_on_device(method, DEVICE, (tensor, None))
    assert (seen["input"].data.ptr, seen["input"].strides) == (tensor.data_ptr(), (8, 32))
    assert (output.data_ptr(), output.stride()) == (seen["output"].data.ptr, (4, 1))
    assert (output.dtype, flag) == (torch.float64, None)


def test_tensors_that_do_not_hold_their_values(host):
    x = torch.tensor([1j, 2j], dtype=torch.complex128)
    a, state = torch.tensor([[-1, 0]], dtype=x.dtype), torch._efficientzerotensor(2, dtype=x.dtype)
    assert _call("forward", (x.conj(), a, state, Timing())).tolist() == [-1j, -3j]
    assert _call("forward", (torch._neg_view(x), a, state, Timing())).tolist() == [-1j, -3j]


def test_cupy_accepts_every_kernel_argument():
    """A launch converts its arguments first, and only then finds that there is no driver."""
    if cupy.cuda.is_available():
        pytest.skip("the device tests make real launches")
    function = cupy.cuda.function.Function.__new__(cupy.cuda.function.Function)

    def launch(arguments):
        function((1,), (32,), arguments, stream=SimpleNamespace(ptr=0))

    class Launcher(RecordingLauncher):
        def enqueue(self, kernel, blocks, arguments):
            with pytest.raises(cupy.cuda.runtime.CUDARuntimeError):
                launch(arguments)

    for method, arguments in calls("float32", 2, (1,), 9000, frames=1):
        getattr(HarnessBackend(launcher=Launcher(run=False)), method)(*arguments)
    with pytest.raises(TypeError, match="size one"):
        launch((np.zeros(2),))


def test_the_stand_ins_match_the_real_interfaces():
    cupy.RawModule(code="", options=_device.OPTIONS, name_expressions=("kernel<float>",))
    assert "get_function(self, str name)" in cupy.RawModule.get_function.__doc__
    assert "__call__(self, grid, block, args" in cupy.RawKernel.__call__.__doc__
    assert cupy.cuda.Device(1).id == 1
    assert all(hasattr(kind, "__enter__") for kind in (cupy.cuda.Device, cupy.cuda.Stream))
    assert callable(cupy.cuda.runtime.getDevice)
    for name in ("getDeviceProperties", "deviceGetPCIBusId"):
        assert f"{name}(int device)" in getattr(cupy.cuda.runtime, name).__doc__
    assert "non_blocking (bool)" in cupy.cuda.Stream.__doc__
    assert all(map(callable, (cupy.cuda.Stream.use, cupy.cuda.MemoryPool.malloc)))
    inspect.signature(torch.cuda.current_stream).bind(DEVICE)
    for convert in (cupy.asarray, cupy.asnumpy):
        inspect.signature(convert).bind(np.ones(1))
    assert inspect.signature(cupy.asnumpy).parameters["blocking"].default is True
    compiler = inspect.getsource(cupy.cuda.compiler)
    assert all(f"options += ('{option}',)" in compiler for option in CUPY_OPTIONS)


@pytest.mark.slow
def test_the_generic_methods_read_no_values_and_use_what_cupy_has(monkeypatch):
    """Meta tensors have no values, so whatever would wait for a device raises on them."""
    import array_api_compat.cupy
    import array_api_compat.torch

    used = set()

    class Namespace:
        def __getattr__(self, name):
            def call(*arguments, **options):
                used.add(name)
                inspect.signature(getattr(array_api_compat.cupy, name)).bind(*arguments, **options)
                return getattr(array_api_compat.torch, name)(*arguments, **options)

            return call

    monkeypatch.setattr(generic, "namespace", lambda array: Namespace())
    x, a, one = (torch.empty(shape, device="meta") for shape in [(2, 9), (2, 9, 1), (2, 1)])
    signals, gradients = (lambda *_: x), (lambda *_: (x, a, one))
    kernels = SimpleNamespace(
        forward=signals, fir=signals, adjoint=gradients, fir_adjoint=gradients
    )
    Backend.tangent(kernels, x, a, one, a, x, one, Timing())
    Backend.iir(kernels, x, a, a, one, Timing())
    Backend.iir_adjoint(kernels, x, a, a, x, x, one, Timing(), True, True)
    Backend.smooth_adjoint(kernels, x, x, one, one, x, one)
    # Before adding a name, check in CuPy's docs that it does not synchronise.
    assert used == {"broadcast_to", "concat", "flip", "sum", "where", "zeros_like"}


def _fail(error):
    def fail(*_):
        raise error

    return fail


def _reason(monkeypatch):
    monkeypatch.setattr(_registry, "_ready", {})
    with pytest.raises(allpole.AllpoleError, match="backend 'cupy'") as caught:
        allpole.forward([1.0], [0.5], backend="cupy")
    return str(caught.value)


@pytest.mark.parametrize("count", [lambda: 0, _fail(cupy.cuda.runtime.CUDARuntimeError(35))])
def test_no_device(monkeypatch, count):
    monkeypatch.setattr(cupy.cuda.runtime, "getDeviceCount", count)
    assert re.search("no device.*nvidia-smi", _reason(monkeypatch))


def test_no_compiler(monkeypatch):
    monkeypatch.setattr(cupy.cuda.runtime, "getDeviceCount", lambda: 1)
    monkeypatch.setattr(cupy.cuda.nvrtc, "getVersion", _fail(RuntimeError("no libnvrtc")))
    assert re.search(r"NVRTC.*no libnvrtc.*cupy-cuda1\dx\[ctk\]", _reason(monkeypatch))


def test_no_headers(monkeypatch):
    monkeypatch.setattr(cupy.cuda.runtime, "getDeviceCount", lambda: 1)
    monkeypatch.setattr(cupy.cuda.nvrtc, "getVersion", lambda: (13, 0))
    module = SimpleNamespace(get_function=_fail(RuntimeError("Failed to find CUDA headers")))
    monkeypatch.setattr(cupy, "RawModule", lambda **_: module)
    assert re.search(r"Failed to find CUDA headers.*cupy-cuda1\dx\[ctk\]", _reason(monkeypatch))


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("raise ModuleNotFoundError(name='cupy')", "cupy is not installed.*cuda13"),
        ("raise ImportError('libcudart')", "installed but fails to import.*libcudart"),
    ],
)
def test_a_missing_or_broken_package(monkeypatch, tmp_path, body, message):
    (tmp_path / "cupy.py").write_text(body)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "cupy")
    monkeypatch.delitem(sys.modules, _device.__name__)
    monkeypatch.delattr("allpole_backends.cupy._device")
    assert re.search(message, _reason(monkeypatch))
