"""What is particular to the Numba backend: threads, the kernel cache, memory and subnormals."""

import multiprocessing
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import allpole
from allpole.verify._cases import build
from allpole.verify._properties import _threaded
from allpole.verify._recipes import landmarks
from allpole.verify._subjects import Subject
from allpole.verify._variants import LARGE
from allpole_backends.numba import _compile, _launch, _outputs, _unrolled
from support.fresh_python import run_python

CASE_A = "import allpole; print(allpole.forward([1, 0, 0, 0], [-0.5], backend='numba').tolist())"
ANSWER_A = "[1.0, 0.5, 0.25, 0.125]\n"


def running_sums(offset=0):
    """Enough work for several threads, with an exact answer."""
    x = np.arange(offset, offset + 19.0)[:, None] * np.ones(160_000)
    y = allpole.forward(x, [-1.0])
    return np.array_equal(y, np.cumsum(x, -1))


@pytest.fixture
def task_counts(monkeypatch):
    """Allow three threads, and record into how many tasks each call is split."""
    counts, run_together = [], _launch.run_together
    monkeypatch.setenv("ALLPOLE_NUM_THREADS", "3")
    monkeypatch.setattr(
        _launch,
        "run_together",
        lambda tasks: (counts.append(len(tasks)), run_together(tasks)),
    )
    return counts


def test_only_large_calls_use_the_pool_and_the_setting_sizes_it(task_counts, monkeypatch):
    allpole.forward(np.ones((19, 100)), [-1.0])
    assert task_counts == []
    assert running_sums()
    monkeypatch.setenv("ALLPOLE_NUM_THREADS", "1")
    assert running_sums()
    assert task_counts == [3]


@pytest.mark.parametrize("setting", ["0", "two", "-1", "1.5"])
def test_a_bad_thread_setting_is_named(setting, monkeypatch):
    monkeypatch.setenv("ALLPOLE_NUM_THREADS", setting)
    with pytest.raises(allpole.ArgumentError, match="ALLPOLE_NUM_THREADS"):
        running_sums()


def test_threads_share_a_gradient_without_losing_any(task_counts):
    y = np.ones((19, 160_000))
    gradients = allpole.adjoint(y, [0.0], y)
    assert (gradients.a.tolist(), task_counts) == ([-19 * 159_999], [3])


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork here")
def test_forked_children_filter_after_their_parent_used_threads(task_counts):
    assert running_sums()
    with multiprocessing.get_context("fork").Pool(2) as pool:
        assert pool.map_async(running_sums, range(4)).get(timeout=120) == [True] * 4


@pytest.mark.slow
@pytest.mark.parametrize("variant", [v for v in LARGE if v.wide], ids=lambda v: v.filter)
def test_the_verified_sizes_reach_the_threads(variant, task_counts):
    for recipe in landmarks(variant):
        Subject("numba").run(build(_threaded(recipe)))
    assert [count > 1 for count in task_counts] == [True, True]


def test_four_threads_filter_at_once(task_counts):
    together = threading.Barrier(4)
    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(lambda offset: (together.wait(), running_sums(offset))[1], range(8)))
    assert task_counts == [3] * 8


def test_threads_work_while_the_interpreter_exits():
    code = """
        import atexit, numpy as np, allpole
        atexit.register(lambda: print(allpole.forward(np.ones((19, 160_000)), [-1.0]).max()))
        allpole.forward(np.ones((19, 160_000)), [-1.0])
    """
    assert run_python(code, ALLPOLE_NUM_THREADS="2") == "160000.0\n"


@pytest.mark.slow
def test_with_nowhere_to_write_a_cache_it_still_runs():
    # Permissions do not bind root, so refuse at the place where Numba tests a folder.
    code = f"""
        import tempfile
        def refuse(*_, **__):
            raise PermissionError
        tempfile.TemporaryFile = refuse
        {CASE_A}
        import numpy as np
        from allpole_backends.numba import _compile, _unrolled
        constants = 1, 0, 1, False, False, 0
        kernel = _compile.compile_kernel(_unrolled.forward, constants, np.dtype(float), None, 4)
        print(kernel.stats.cache_path, _compile.compile_kernel.cache_info().misses)
    """
    assert run_python(code) == ANSWER_A + "None 1\n"


@pytest.mark.slow
def test_the_cache_serves_a_new_process_and_damage_to_it_is_harmless(tmp_path):
    environment = {"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_DEBUG_CACHE": "1"}
    assert "data saved" in run_python(CASE_A, **environment)
    warm = run_python(CASE_A, **environment)
    assert "data loaded" in warm
    assert "data saved" not in warm
    for path in tmp_path.rglob("*.nbc"):
        path.write_bytes(b"damaged")
    assert run_python(CASE_A, **environment).endswith(ANSWER_A)


@pytest.mark.parametrize(("rows", "order"), [(1, 1), (4, 2), (1, 33), (4, 33)])
def test_a_decaying_tail_ends_in_zeros_and_the_callers_mode_is_unchanged(rows, order):
    impulse, tiny = np.zeros((rows, 20_000), np.float32), np.finfo(np.float32).tiny
    impulse[:, 0] = 1
    a = np.float32([-0.99] + [0] * (order - 1))
    tails = [
        allpole.forward(impulse, a),
        allpole.adjoint(impulse[:, ::-1], a, impulse).x[:, ::-1],
        allpole.sections(impulse, np.float32([[1, 0, 0]] * 2), np.float32([[-0.99, 0], [0, 0]])),
    ]
    for tail in tails:
        # The plain loop never leaves the subnormal numbers. A tail is ended at the next tile.
        assert ((tail > 0) & (tail < tiny)).sum(-1).max() <= 256 + order
        assert (tail[:, -1].max(), tail[:, :8000].min() >= tiny) == (0, True)
    assert tiny / np.float32(4) * np.float32(4) == tiny


def peak_bytes(call):
    call()
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_no_array_of_samples_by_order_is_made():
    x, order = np.ones((2, 50_000)), 16
    frames, expanded = np.zeros((500, order)), np.broadcast_to(np.zeros(order), (*x.shape, order))
    assert peak_bytes(lambda: allpole.forward(x, frames, hop=100)) < 1.5 * x.nbytes
    assert peak_bytes(lambda: allpole.adjoint(x, frames, x, hop=100)) < 1.5 * x.nbytes
    assert peak_bytes(lambda: allpole.tangent(x, frames, frames, x, hop=100)) < 4 * x.nbytes
    assert peak_bytes(lambda: allpole.forward(x, expanded)) < 1.5 * x.nbytes


def test_a_large_gradient_is_recycled_but_never_while_a_view_of_it_lives():
    y, a = np.ones(700_000), np.zeros((700_000, 6))
    _outputs.spare_blocks.clear()
    view = allpole.adjoint(y, a, y).a[-1]
    address = view.ctypes.data
    other = allpole.adjoint(2 * y, a, y).a
    assert (view.tolist(), other[-1].tolist()) == ([-1] * 6, [-2] * 6)
    del view
    again = allpole.adjoint(3 * y, a, y).a
    assert again[-1].ctypes.data == address
    assert_array_equal(again, 1.5 * other)


def test_a_long_sum_in_single_precision_does_not_stall():
    # One float32 accumulator would stop growing at 2**24.
    y = np.ones(2**24 + 2**20 + 1, np.float32)
    assert allpole.adjoint(y, np.float32([0]), y).a == -(2**24 + 2**20)


@pytest.mark.parametrize("order", [_unrolled.MAX_ORDER + 1, 256])
def test_high_orders_equal_the_reference(order):
    rng = np.random.default_rng(order)
    x, a = rng.standard_normal((2, 600)), rng.uniform(-0.5, 0.5, (7, order)) / order
    results = []
    for backend in ("numba", "numpy"):
        y = allpole.forward(x, a, hop=100, backend=backend)
        results.append((y, *allpole.adjoint(x, a, y, hop=100, backend=backend)))
    for ours, reference in zip(*results, strict=True):
        # The filter's gain is at most 2, and no sum has more terms than the signal.
        bound = 2 * x.size * np.finfo(float).eps * np.abs(reference).max()
        assert_allclose(ours, reference, rtol=0, atol=bound)


@pytest.mark.parametrize("rows", [1, 5])
def test_blocks_equal_one_call_to_the_last_bit(rows):
    rng = np.random.default_rng(rows)
    x, a = rng.standard_normal((rows, 999), "f"), rng.uniform(-0.5, 0.5, (999, 2)).astype("f")
    early, state = allpole.forward(x[:, :301], a[:301], return_state=True)
    late = allpole.forward(x[:, 301:], a[301:], state=state)
    assert_array_equal(np.concatenate([early, late], -1), allpole.forward(x, a))


def test_seventy_thousand_rows():
    x = np.arange(70_000.0)[:, None] * [1, 0, 0]
    assert_array_equal(allpole.forward(x, [-0.5]), x[:, :1] * [1, 0.5, 0.25])


def test_a_kernel_that_does_not_compile_names_numba_and_the_way_out():
    def untypable():
        return lambda arrays, space, layout, sizes, first, end: arrays.no_such_attribute

    expected = rf"Numba {_compile.numba.__version__} .*untypable.*ALLPOLE_BACKEND=numpy"
    with pytest.raises(allpole.UnavailableError, match=expected):
        _compile.compile_kernel(untypable, (), np.dtype("float32"))
