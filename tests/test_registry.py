"""Choosing a backend, and what is said when that fails."""

import sys
import threading

import numpy as np
import pytest

import allpole
from allpole import _registry
from allpole_backends.numpy import NumpyBackend
from support.backends import register
from support.doc_examples import python_blocks
from support.fresh_python import run_python


class Signed(NumpyBackend):
    """Answers with a number of its own, to show who was asked."""

    def __init__(self, signature):
        self.signature = signature

    def forward(self, x, a, state, timing):
        return np.full_like(x, self.signature)


@pytest.fixture
def three_backends():
    with register("one", Signed(1)), register("two", Signed(2)), register("three", Signed(3)):
        yield


@pytest.fixture
def plugin(tmp_path, monkeypatch):
    """Install a module as the backend `mine`, through a real entry point."""

    def install(source, attribute="Mine"):
        (tmp_path / "my_backend.py").write_text(source)
        info = tmp_path / "my_backend-1.0.dist-info"
        info.mkdir()
        (info / "METADATA").write_text("Name: my-backend\nVersion: 1.0\n")
        (info / "entry_points.txt").write_text(
            f"[allpole.backends]\nMine = my_backend:{attribute}\n"
        )
        monkeypatch.syspath_prepend(tmp_path)

    yield install
    sys.modules.pop("my_backend", None)
    _registry._ready.pop("mine", None)


def who(**options):
    return allpole.forward([0.0], [0.0], **options)[0]


@pytest.mark.usefixtures("three_backends")
def test_the_argument_beats_the_context_which_beats_the_environment(monkeypatch):
    assert who() == 0
    monkeypatch.setenv("ALLPOLE_BACKEND", " One ")
    assert who() == 1
    with allpole.use_backend("TWO"):
        assert (who(), who(backend="three"), who(backend="auto")) == (2, 3, 0)
    assert who() == 1
    monkeypatch.setenv("ALLPOLE_BACKEND", " ")
    assert who() == 0


@pytest.mark.usefixtures("three_backends")
def test_use_backend_is_undone_by_an_error_and_stays_in_its_thread():
    seen = []
    with allpole.use_backend("one"):
        with pytest.raises(KeyError), allpole.use_backend("two"):
            raise KeyError
        thread = threading.Thread(target=lambda: seen.append(who()))
        thread.start()
        thread.join()
        assert (who(), seen) == (1, [0])


def test_an_unknown_name_says_where_it_came_from(monkeypatch):
    with pytest.raises(
        ValueError, match=r"unknown backend 'nmba', chosen by the backend arg.*numba"
    ):
        who(backend="nmba")
    with pytest.raises(ValueError, match="chosen by use_backend"), allpole.use_backend("nmba"):
        pass
    monkeypatch.setenv("ALLPOLE_BACKEND", "nmba")
    with pytest.raises(ValueError, match="chosen by ALLPOLE_BACKEND"):
        who()


REFUSING = """
from allpole_backends.numpy import NumpyBackend
class Mine(NumpyBackend):
    def unavailable_reason(self):
        return "no device was found; plug one in"
"""


@pytest.mark.parametrize(
    ("source", "reason"),
    [
        ("import absent_package", "absent_package is not installed; run pip install"),
        ("raise OSError('libfoo.so is missing')", "fails to import .*libfoo.so.* reinstall"),
        (REFUSING, "no device was found; plug one in"),
        ("Mine = dict", "not a subclass of allpole.protocol.Backend"),
    ],
    ids=["missing", "broken", "no device", "not a backend"],
)
def test_a_named_backend_that_cannot_run_says_why_and_never_falls_back(plugin, source, reason):
    plugin(source)
    with pytest.raises(ImportError, match=f"'mine', chosen by the backend argument.*{reason}"):
        who(backend="mine")
    statuses = {name: available for name, available, _ in allpole.list_backends()}
    assert (statuses["mine"], statuses["numba"]) == (False, True)


def test_the_documented_plugin_passes_verification(plugin):
    from allpole.verify import check_backend

    plugin(python_blocks("docs/writing-a-backend.md")[0], "LoopBackend")
    assert allpole.smooth([0.0, 0.0, 1.0], 0.5, 0.25, backend="mine").tolist() == [
        0.5,
        0.25,
        0.4375,
    ]
    assert check_backend("mine", effort="quick").failures == []


def test_importing_is_silent_and_light():
    code = """
        import sys, allpole
        allpole.compat.lfilter
        heavy = {"numba", "cupy", "torch", "scipy", "hypothesis"} & set(sys.modules)
        assert not heavy, heavy
        allpole.verify.check_backend
    """
    assert run_python(code) == ""


def test_without_numba_auto_is_numpy_with_one_warning():
    code = """
        import sys, warnings
        sys.modules["numba"] = None
        warnings.simplefilter("always")
        import allpole
        for _ in range(2):
            assert allpole.forward([1, 0], [-0.5]).tolist() == [1, 0.5]
    """
    assert run_python(code).count("slow NumPy backend") == 1
