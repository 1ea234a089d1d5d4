import gc
import signal

import pytest

import allpole

# Torch and the compilers keep millions of objects alive, and each full collection visits them all.
gc.set_threshold(100_000)


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(autouse=True)
def _no_backend_from_the_shell(monkeypatch):
    monkeypatch.delenv("ALLPOLE_BACKEND", raising=False)


@pytest.fixture
def interruptible():
    """Let SIGINT interrupt, as on a terminal. A shell's background jobs start out ignoring it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture(params=["numpy", "numba", "cupy", "torch"])
def backend(request):
    """Run the test on each backend. Only one that lacks a GPU may be skipped."""
    try:
        with allpole.use_backend(request.param):
            pass
    except allpole.UnavailableError as error:
        if request.param != "cupy":
            raise
        pytest.skip(str(error))
    with allpole.use_backend(request.param):
        yield request.param
