"""`allpole verify` reaches every kernel and path of the backend, and catches a fault in each."""

import importlib
import pkgutil
from itertools import product

import numpy as np
import pytest
from numba.core.dispatcher import Dispatcher

import allpole_backends.numba
from allpole import _registry
from allpole.protocol import Signature, Timing
from allpole.verify import _paths, check_backend
from allpole.verify._cases import build, laid_out
from allpole.verify._properties import PROPERTIES
from allpole.verify._recipes import PLANES, Recipe
from allpole.verify._subjects import Subject
from allpole.verify._variants import NETWORKS, Variant
from allpole_backends.numba import NumbaBackend, _choice
from allpole_backends.numba.stretches import _seams, _windows
from support.planted_backends import SpoilsOnePath, check_one

# They share the kernels of the standard effort, which take minutes to compile.
pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("verify-forward")]

PATHS = NumbaBackend().list_paths()
BOTH = {"forward", "adjoint"}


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
    parts["transposed"] = parts["comb"] = ["fir", "forward"]
    assert set(PATHS) == {"forward", "fir", "iir", "smooth", "sections", "transposed", *NETWORKS}
    for name, listed in PATHS.items():
        reported.clear()
        assert check_one("numba", name, "paths").failures == []
        assert set(listed) <= reported <= set(listed).union(*map(PATHS.get, parts.get(name, [])))
    assert compiled == set(every_kernel())


def test_the_quick_effort_touches_planes_ramps_and_stacks():
    reached = set()
    with Subject("numba").reporting(reached, small=False) as subject:
        assert check_backend(subject.name, effort="quick", filters=["transposed"]).failures == []
        assert reached == {"wavefront forward", "cascade, interleaved forward"}
        for name in ("forward", "iir"):
            assert check_one(subject.name, name, "planes and ramps").failures == []
    assert {f"unrolled, {path} {way}" for path in ("planes", "ramps") for way in BOTH} <= reached
    assert not any(p.costly for p in PROPERTIES if p.name == "planes and ramps")


def paths_of(recipe, small=False):
    reached, case = set(), build(recipe)
    with Subject("numba").reporting(reached, small) as subject:
        subject.run(case) if case.in_series else subject.gradients(case)
    return reached


# The path that only the second call takes, and which ways. By default: the threshold's name, both.
CROSSINGS = {
    "heavy rows": ("stretches", BOTH),
    "held ramps": ("ramps", BOTH),
    "wavefront": ("wavefront", {"forward"}),
    "lone wavefront": ("wavefront", {"forward"}),
    "stack in parts": ("in parts", {"forward"}),
    "section in parts": ("in parts", {"forward"}),
    "loop in parts": ("in parts", BOTH),
}
# These choose between two kernels of one path.
KERNELS = {
    "double sums": (lambda constants, sums: sums[1], np.float32, np.float64),
    "eight lanes": (lambda constants, sums: constants[-1], 4, 8),
}


@pytest.mark.parametrize("name", sorted(_paths.THRESHOLDS.keys() - {*KERNELS, "cut adjoint"}))
def test_the_true_thresholds_have_a_case_on_each_side(name, monkeypatch):
    monkeypatch.setenv("ALLPOLE_NUM_THREADS", "2")
    path, ways = CROSSINGS.get(name, (name, BOTH))
    reached = map(paths_of, _paths.THRESHOLDS[name])
    sides = [{each.split()[-1] for each in side if path in each} for side in reached]
    assert sides == [set(), ways]


def test_the_hop_from_which_an_adjoint_is_cut_has_a_case_on_each_side():
    before, after = map(paths_of, _paths.THRESHOLDS["cut adjoint"])
    assert "stretches forward" in before & after
    assert "stretches adjoint" in after - before


@pytest.mark.parametrize("name", KERNELS)
def test_the_thresholds_within_a_path_have_a_case_on_each_side(name, monkeypatch):
    (read, *expected), right, seen = KERNELS[name], _choice.compile_kernel, []

    def note(make, constants, dtype, sums, sizes):
        seen.append(read(constants, sums or [None] * 3))
        return right(make, constants, dtype, sums, sizes)

    monkeypatch.setattr(_choice, "compile_kernel", note)
    for recipe, own in zip(_paths.THRESHOLDS[name], expected, strict=True):
        paths_of(recipe)
        assert seen.pop() == own


def test_smooth_cuts_two_rows_but_never_three():
    recipe = Recipe(Variant("smooth", "float32", True), (2,), 2**16, hop=1, scene="rest")
    assert "stretches forward" in paths_of(recipe, small=True)
    reached = paths_of(recipe._replace(batch=(3,)), small=True)
    assert not [path for path in reached if path.startswith(("stretches", "uncut"))]


def test_some_calls_cut_planes_and_some_cut_only_their_first_row():
    calls = [r for r in _paths.SMALL if r.layout == "planes" and r.length > 8000]
    reached = [paths_of(recipe, small=True) for recipe in calls]
    for way, paths in product(BOTH, (["repair"], ["uncut"], ["stretches", "uncut, interleaved"])):
        wanted = {f"{path} {way}" for path in ("unrolled, interleaved, planes", *paths)}
        assert any(wanted <= each for each in reached), wanted


@pytest.mark.parametrize("layout", PLANES)
def test_a_gradient_lies_as_its_argument_does(layout):
    case = build(Recipe(_paths._VECTOR_IIR, (2,), 70, hop=1, layout=layout))
    inputs = [laid_out(value, case.layout_of(name)) for name, value in case.arguments.items()]
    plan = NumbaBackend().plan_filter(Signature.of("iir", inputs, Timing()))
    gradients = plan.adjoint(case.grad_y, inputs, plan.run(inputs, False)[0], [True] * 4)
    assert [each.strides for each in gradients] == [each.strides for each in inputs]


@pytest.mark.parametrize(("name", "path"), [(name, p) for name in PATHS for p in PATHS[name]])
def test_a_fault_in_one_path_is_caught(name, path):
    with _registry.offer("spoilt", SpoilsOnePath(NumbaBackend(), path)):
        (failure,) = check_one("spoilt", name, "paths").failures
    wrong = "the gradient in x[" if path.endswith("adjoint") else "y["
    assert failure.startswith(f"{name}, paths: {wrong}")


@pytest.mark.parametrize(
    ("name", "path", "result", "wrong"),
    [
        *(
            (name, path, 1 + "ba".index(own), f"the gradient in {own}[")
            for name, coefficients in (("forward", "a"), ("fir", "b"), ("iir", "ba"))
            for own in coefficients
            for path in PATHS[name]
            if path.endswith(("planes adjoint", "ramps adjoint"))
        ),
        *(("transposed", path, 1, "the final state[") for path in PATHS["transposed"]),
        ("sections", "wavefront forward", 1, "the final state["),
        ("svf", "state-variable, interleaved forward", 1, "the final state["),
        ("svf", "state-variable adjoint", 1, "the gradient in c["),
        ("comb", "delay line forward", 1, "the final state["),
        ("comb", "delay line adjoint", 2, "the gradient in a["),
        ("delay", "delay line adjoint", 4, "the gradient in samples["),
    ],
)
def test_a_fault_in_another_result_of_one_path_is_caught(name, path, result, wrong):
    with _registry.offer("spoilt", SpoilsOnePath(NumbaBackend(), path, result)):
        (failure,) = check_one("spoilt", name, "paths").failures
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
