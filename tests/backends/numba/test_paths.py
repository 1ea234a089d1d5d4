"""`allpole verify` reaches every kernel and path of the backend, and catches a fault in each."""

import importlib
import pkgutil

import numpy as np
import pytest
from numba.core.dispatcher import Dispatcher

import allpole_backends.numba
from allpole import _registry
from allpole.verify import _paths
from allpole.verify._cases import build
from allpole.verify._subjects import Subject
from allpole_backends.numba import NumbaBackend
from allpole_backends.numba.stretches import _seams, _windows
from support.planted_backends import SpoilsOnePath, check_one

# They share the kernels of the standard effort, which take minutes to compile.
pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("verify-forward")]

PATHS = NumbaBackend().list_paths()


def every_kernel():
    package = allpole_backends.numba
    for found in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
        module = importlib.import_module(found.name)
        yield from ((found.name, way) for way in ("forward", "adjoint") if hasattr(module, way))


def test_the_standard_effort_reaches_every_path_and_kernel(monkeypatch):
    reported, compiled = set(), set()
    with_path_report, get_overload = NumbaBackend.with_path_report, Dispatcher.get_overload

    def listen(backend, report, small):
        return with_path_report(backend, lambda path: (reported.add(path), report(path)), small)

    def note(kernel, signature):
        if kernel.targetoptions.get("nogil"):  # The others are subroutines.
            way = "adjoint" if "adjoint" in kernel.py_func.__qualname__ else "forward"
            compiled.add((kernel.py_func.__module__, way))
        return get_overload(kernel, signature)

    monkeypatch.setattr(NumbaBackend, "with_path_report", listen)
    monkeypatch.setattr(Dispatcher, "get_overload", note)
    # A filter that runs in parts also reports the paths of those parts.
    parts = {"iir": ["fir", "forward"], "sections": ["iir", "fir", "forward"]}
    assert set(PATHS) == {"forward", "fir", "iir", "smooth", "sections"}
    for name, listed in PATHS.items():
        reported.clear()
        assert check_one("numba", name, "paths").failures == []
        assert set(listed) <= reported <= set(listed).union(*map(PATHS.get, parts.get(name, [])))
    assert compiled == set(every_kernel())


@pytest.mark.parametrize("path", _paths.THRESHOLDS)
def test_the_true_thresholds_have_a_case_on_each_side(path, monkeypatch):
    monkeypatch.setenv("ALLPOLE_NUM_THREADS", "2")
    sides = []
    for recipe in _paths.THRESHOLDS[path]:
        reached = set()
        with Subject("numba").reporting(reached, small=False) as subject:
            subject.gradients(build(recipe))
        sides.append({each.split()[-1] for each in reached if path in each})
    assert sides == [set(), {"forward", "adjoint"}]


@pytest.mark.parametrize(("name", "path"), [(name, p) for name in PATHS for p in PATHS[name]])
def test_a_fault_in_one_path_is_caught(name, path):
    with _registry.offer("spoilt", SpoilsOnePath(NumbaBackend(), path)):
        (failure,) = check_one("spoilt", name, "paths").failures
    wrong = "the gradient in x[" if path.endswith("adjoint") else "y["
    assert failure.startswith(f"{name}, paths: {wrong}")


def judge_seams_by_their_ringing(monkeypatch, part):
    """Let a guess hold if it misses little ringing in a part of the state, however it rounded."""

    def settle(row, cut, stretches, states, guesses, warm_up):
        alone, body = len(stretches) == 1, cut.samples - warm_up
        before = row.run(cut.windows(stretches, 0, body), states, alone=alone)
        ends = cut.windows(stretches, body, warm_up)
        missed, states = row.ring(ends, before), row.run(ends, before, alone=alone)
        missed_size, size = (abs(each[:, part]).max(-1) for each in (missed, states))
        return states, missed_size <= np.finfo(row.dtype).eps * size

    monkeypatch.setattr(_seams, "_settle", settle)


@pytest.mark.parametrize("check", ["paths", "seams"])
def test_a_seam_that_is_checked_on_half_of_the_state_is_caught(check, monkeypatch):
    judge_seams_by_their_ringing(monkeypatch, slice(-1, None))
    (failure,) = check_one("numba", "iir", check).failures
    assert f"{check}: the gradient in x[" in failure
    assert "scene='resets'" in failure


@pytest.mark.parametrize(
    ("name", "check"),
    [("smooth", "paths"), ("smooth", "seams"), ("forward", "seams"), ("iir", "seams")],
)
def test_a_warm_up_that_stalls_is_caught(name, check, monkeypatch):
    judge_seams_by_their_ringing(monkeypatch, slice(None))
    (failure,) = check_one("numba", name, check).failures
    assert f"{check}: at rest, y[" in failure


@pytest.mark.parametrize("name", ["forward", "iir", "smooth"])
def test_a_repair_that_counts_a_gradient_twice_is_caught(name, monkeypatch):
    monkeypatch.setattr(_windows.Pass, "forget_sums", lambda *_: None)
    (failure,) = check_one("numba", name, "paths").failures
    assert "paths: the gradient in" in failure
