import pytest

import allpole


@pytest.fixture(autouse=True)
def _no_backend_from_the_shell(monkeypatch):
    monkeypatch.delenv("ALLPOLE_BACKEND", raising=False)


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
