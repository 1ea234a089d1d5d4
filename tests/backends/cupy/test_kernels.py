"""The kernels' own source and launch code, run on the CPU."""

import mmap
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.lib.stride_tricks import as_strided

import allpole
from allpole.protocol import Timing
from allpole.verify import check_backend
from allpole_backends.cupy._kernels import source
from allpole_backends.numpy import NumpyBackend
from support import cuda_harness
from support.backends import register
from support.cuda_harness import CpuLauncher, HarnessBackend, short_chunks, whole_rows
from support.cuda_harness.comparison import assert_agrees, calls, check, edge_calls, noise

pytestmark = [
    pytest.mark.skipif(bool(cuda_harness.MISSING), reason=str(cuda_harness.MISSING)),
    pytest.mark.xdist_group("cuda-harness"),
]

HIGH_ORDER = pytest.param("float64", 33, marks=pytest.mark.slow)


@pytest.fixture(params=[whole_rows, short_chunks], ids=["batch", "chunked"])
def rule(request):
    return request.param


@pytest.fixture
def harness(rule):
    """The harness, as the backend of the public functions."""
    backend = HarnessBackend(rule)
    with register("cuda-harness", backend), allpole.use_backend("cuda-harness"):
        yield backend


@pytest.mark.slow
def test_the_hypothesis_suite(harness):
    report = check_backend("cuda-harness", effort="standard", seed=0)
    assert report.failures == []
    assert all(check.cases for check in report.checks)


@pytest.mark.parametrize("backwards", [False, True])
@pytest.mark.parametrize(("dtype", "order"), [("float32", 2), HIGH_ORDER, ("float64", 0)])
def test_edges_with_threads_and_blocks_in_either_order(rule, backwards, dtype, order):
    check(HarnessBackend(rule, CpuLauncher(backwards=backwards)), edge_calls(dtype, order))


@pytest.mark.parametrize(("dtype", "order"), [("float32", 2), HIGH_ORDER])
def test_no_bit_depends_on_scheduling_or_on_the_grid(rule, dtype, order):
    first, second = CpuLauncher(), CpuLauncher(backwards=True)
    second.max_blocks = 2**31 - 1
    for method, arguments in calls(dtype, order, (3,), 4200, frames=1, shared=(0,)):
        results = [getattr(HarnessBackend(rule, on), method)(*arguments) for on in (first, second)]
        np.testing.assert_equal(*results)


def test_a_sum_in_many_parts():
    check(HarnessBackend(), calls("float32", 2, (20,), 4100, frames=1, shared=(0,))[1:2])


@pytest.mark.slow
def test_70000_rows():
    check(HarnessBackend(), calls("float32", 2, (70_000,), 3, shared=(0,)))


@pytest.mark.parametrize("order", [1, 33, 256])
def test_orders(harness, order):
    check(harness, calls("float64", order, (2,), 300, Timing(64, True)))


@pytest.mark.parametrize("length", [100, pytest.param(4900, marks=pytest.mark.slow)])
def test_an_echo_of_order_4800(length):
    x, state, a = noise((length,), "float64"), noise((4800,), "float64", 1), np.zeros((1, 4800))
    a[0, -1] = -0.5
    found = [("forward", (x, a, state, Timing())), ("adjoint", (x, a, x, state, Timing(), True))]
    for method, arguments in found:
        got, want = (getattr(on, method)(*arguments) for on in (HarnessBackend(), NumpyBackend()))
        if method == "adjoint":
            # The gradient in a coefficient is a long sum, and all else has one term.
            np.testing.assert_allclose(got[1], want[1], rtol=0, atol=length * np.finfo(float).eps)
            got, want = got[::2], want[::2]
        np.testing.assert_equal(got, want)


@pytest.mark.parametrize(("method", "taps"), [("fir_adjoint", 64), ("adjoint", 2), ("adjoint", 64)])
def test_placeholders_are_never_read(rule, method, taps):
    grad, rows = noise((4096,), "float32"), noise((1, taps), "float32") / taps
    state, run = np.zeros(64, np.float32), getattr(HarnessBackend(rule), method)
    wanted = run(grad, rows, grad, state, Timing(), True)
    np.testing.assert_equal(run(grad, rows, None, None, Timing(), False)[::2], wanted[::2])


def test_many_batch_axes_that_do_not_merge(harness):
    check(harness, calls("float32", 2, (2,) * 9, 4, shared=(0, 2, 4, 6, 8)))


@pytest.mark.slow
def test_any_strides(harness):
    def scattered(array):
        """Reversed, transposed, and spaced by no whole number of complex elements."""
        records = np.zeros(array.shape[::-1], [("gap", np.float32), ("value", array.dtype)])
        view = np.flip(records["value"].T)
        view[...] = array
        return view

    for method, arguments in calls("complex64", 1, (2, 3), 50, Timing(4, True), shared=(1,)):
        views = [scattered(v) if isinstance(v, np.ndarray) else v for v in arguments]
        assert_agrees(getattr(harness, method)(*views), method, arguments)


@pytest.mark.parametrize("order", [2, 33])
@pytest.mark.parametrize("axis", [0, 1])
def test_offsets_beyond_32_bits(harness, order, axis):
    def spread(array):
        """A copy whose ends along `axis` are 2**33 elements apart, in memory that stays unused."""
        if array.shape[axis] == 1:
            return array
        strides = list(array.strides)
        strides[axis] = 4 * -(-(2**33) // (array.shape[axis] - 1))
        no_reserve = getattr(mmap, "MAP_NORESERVE", 0x4000)
        try:
            memory = mmap.mmap(-1, 2**35 + 2**20, mmap.MAP_PRIVATE | no_reserve)
        except OSError as error:
            pytest.skip(f"cannot reserve 32 GiB of addresses: {error}")
        view = as_strided(np.frombuffer(memory, np.float32), array.shape, strides)
        view[...] = array
        return view

    for method, arguments in calls("float32", order, (2,), 6):
        views = [spread(v) if isinstance(v, np.ndarray) else v for v in arguments]
        assert_agrees(getattr(harness, method)(*views), method, arguments)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_bad_sample_spoils_only_what_follows_it_in_its_row(harness, bad):
    x = noise((3, 100), "float64")
    x[1, 40] = bad
    for run in (
        lambda **options: allpole.forward(x, [-0.5], **options),
        lambda **options: allpole.adjoint(x, [-0.5], x, **options).x,
        lambda **options: allpole.smooth(x, 0.5, 0.25, **options),
    ):
        np.testing.assert_allclose(run(), run(backend="numpy"), rtol=0, atol=1e-14)


def test_silence_stays_silent_when_the_transitions_overflow(harness):
    x = np.zeros(400)
    x[-2] = 1
    np.testing.assert_array_equal(allpole.forward(x, [-1e30]), [0] * 398 + [1, 1e30])


def _edited(old, new):
    return CpuLauncher(read_source=lambda file: source(file).replace(old, new))


@pytest.mark.parametrize(
    ("old", "new", "symptom"),
    [
        ("frames);\n      __syncthreads();", "frames);", "Not equal"),
        ("signal.store(y);", "if (slot) __syncthreads();", "diverged at a barrier"),
        ("Index round;", "Index round, extra;", "run_chunks"),
    ],
    ids=["missing barrier", "divergent barrier", "changed structure"],
)
def test_the_harness_catches_planted_faults(old, new, symptom):
    with pytest.raises(AssertionError, match=symptom):
        check(HarnessBackend(whole_rows, _edited(old, new)), calls("float32", 2, (35,), 70)[:1])


def _under_address_sanitizer(*options):
    library = subprocess.check_output(["g++", "-print-file-name=libasan.so"], text=True).strip()
    if not Path(library).is_absolute():
        pytest.skip("g++ has no AddressSanitizer library")
    environment = {
        **os.environ,
        "LD_PRELOAD": library,
        # Python keeps memory at exit, and the harness switches stacks.
        "ASAN_OPTIONS": "detect_leaks=0:detect_stack_use_after_return=0",
        "PYTHONPATH": str(Path(cuda_harness.__file__).parents[2]),
    }
    command = [sys.executable, "-m", "support.cuda_harness.comparison", *options]
    return subprocess.run(command, env=environment, capture_output=True, text=True)


@pytest.mark.slow
def test_no_access_is_out_of_bounds():
    result = _under_address_sanitizer()
    assert result.returncode == 0, result.stderr


@pytest.mark.slow
def test_address_sanitizer_catches_a_planted_overrun():
    assert "heap-buffer-overflow" in _under_address_sanitizer("--plant-fault").stderr
