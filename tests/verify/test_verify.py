"""Runs the shipped properties on every backend, and checks the oracles that they rest on."""

import ast
from pathlib import Path

import numpy as np
import pytest
import scipy.signal

import allpole
from allpole.verify import _paths, _runner, _system, _tolerance, check_backend
from allpole.verify._cases import Case, build, laid_out
from allpole.verify._expected import expect
from allpole.verify._recipes import Recipe, landmarks
from allpole.verify._unrolled import unrolled
from allpole.verify._variants import (
    BANDED,
    COVERING,
    FILTERS,
    LARGE,
    NETWORKS,
    ROW_MODES,
    TYPES,
    Variant,
)
from support.doc_examples import python_blocks

# Torch runs on Numba's kernels, so one worker takes a filter on all backends and compiles once.
BY_FILTER = [pytest.param(f, marks=pytest.mark.xdist_group(f"verify-{f}")) for f in FILTERS]


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["numpy", "numba", "cupy", "torch"])
@pytest.mark.parametrize("filter_name", BY_FILTER)
def test_properties_hold(filter_name, backend, monkeypatch):
    monkeypatch.setenv("ALLPOLE_NUM_THREADS", "3")
    try:
        report = check_backend(backend, filters=[filter_name])
    except allpole.UnavailableError as error:
        if backend != "cupy":
            raise
        pytest.skip(str(error))
    assert report.failures == []
    assert all(check.cases >= 2 for check in report.checks)


@pytest.mark.xdist_group("verify-smooth")
def test_quick_effort_passes_on_compiled_kernels():
    assert check_backend("numba", effort="quick", filters=["smooth"]).failures == []


def test_expanded_arrays_have_no_step_where_they_repeat():
    recipe = landmarks(COVERING[0])[1]._replace(layout="expanded", scene="still")
    case = build(recipe)
    for array, still in ((case.arguments["a"], [0, 2]), (case.grad_y, [2])):
        expanded = laid_out(array, "expanded")
        np.testing.assert_array_equal(expanded, array)
        assert [axis for axis, step in enumerate(expanded.strides) if not step] == still


def known_case(x, a):
    recipe = Recipe(Variant("forward", "float64", False), (), len(x), hop=1)
    arguments = {"x": np.array(x), "a": np.array(a), "state": np.zeros(len(a[0]))}
    return Case(recipe, arguments, {}, np.ones(len(x)), {})


def by_linear_system(system, grad_y):
    return _system.output(system), _system.gradients(system, grad_y)


@pytest.mark.parametrize("oracle", [by_linear_system, unrolled])
def test_oracles_give_values_worked_out_on_paper(oracle):
    case = known_case([1.0, 2, 3, 4], [[0.1, 0.2], [-0.5, 0.25], [0.5, -0.25], [-1, 0.5]])
    np.testing.assert_allclose(oracle(_system.expand(case), case.grad_y)[0], [1, 2.5, 2, 4.75])
    case = known_case([1.0, 0, 0, 0], [[-0.5]])
    gradients = _system.collect(case, oracle(_system.expand(case), case.grad_y)[1])
    np.testing.assert_allclose(gradients["x"], [1.875, 1.75, 1.5, 1])
    np.testing.assert_allclose(gradients["a"], [[-2.75]])
    np.testing.assert_allclose(gradients["state"], [0.9375])


@pytest.mark.parametrize(
    "module",
    ["_system", "_network", "_transposed", "_unrolled", "_tolerance", "_cases", "_expected"],
)
def test_oracles_import_no_filter_code(module):
    source = Path(_system.__file__).with_name(f"{module}.py").read_text()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            name = getattr(node, "module", None) or node.names[0].name
            assert name.startswith("allpole.verify") or not name.startswith("allpole")


@pytest.mark.parametrize("length", [1, 2, 40])
def test_the_oracle_of_transposed_agrees_with_scipy(length):
    variant = Variant("transposed", "complex128", False, 3, "constant", 3, "constant")
    case = build(Recipe(variant, (), length, hop=1))
    (y, *stacks), values = case.arguments.values(), expect(case).values
    for b, a, zi, final in zip(*stacks, values["the final state"], strict=True):
        y, zf = scipy.signal.lfilter(b[0], np.r_[1, a[0]], y, zi=zi)
        np.testing.assert_allclose(final, zf, rtol=1e-12)
    np.testing.assert_allclose(values["y"], y, rtol=1e-12)


def test_tolerances_of_long_stacks_are_a_small_share_of_the_values():
    stacks = [r for r in _paths.SMALL if r.variant.filter == "transposed" or r.sections > 3]
    assert max(recipe.sections for recipe in stacks) > 16
    for recipe in stacks:
        values, bounds = expect(build(recipe))
        for name, value in values.items():
            assert np.linalg.norm(bounds[name]) <= 0.01 * np.linalg.norm(value), (name, recipe)


@pytest.mark.parametrize(
    ("layout", "names"), [("planes", "ba"), ("planes of b", "b"), ("planes of a", "a")]
)
def test_planes_are_views_of_the_named_coefficients(layout, names):
    variant = Variant("iir", "float32", True, 2, "per-sample", 2, "per-sample")
    case = build(Recipe(variant, (3,), 5, hop=1, layout=layout))
    for name, array in case.arguments.items():
        copy = laid_out(array, case.layout_of(name))
        np.testing.assert_array_equal(copy, array)
        assert (copy.mT if name in set(names) else copy).flags.c_contiguous


def values_and_bounds(case):
    if case.filter in NETWORKS:
        values, bounds = expect(case)
        return {name: (v, np.broadcast_to(bounds[name], v.shape)) for name, v in values.items()}
    system = _system.expand(case)
    values = _system.collect(case, _system.gradients(system, case.grad_y))
    bounds = _tolerance.gradient_bounds(case)
    values["y"], bounds["y"] = _system.output(system), _tolerance.output_bound(case)
    return {name: (value, bounds[name]) for name, value in values.items()}


@pytest.mark.parametrize(
    "variant", [v for v in COVERING if v.filter in BANDED], ids=lambda v: "-".join(map(str, v))
)
def test_tolerances_are_a_small_share_of_the_values(variant):
    case = build(landmarks(variant)[0])
    system = _system.expand(case)
    # At worst a value is the product of two filtered signals, each with the gain as its condition
    # number, summed over samples and taps whose random signs cancel to their square root.
    gain, terms = 1 / (1 - abs(system.a).sum(-1).max()), case.recipe.length * (variant.zeros + 1)
    magnitudes = gain if variant.filter == "smooth" else gain**2  # The smoother's own gain is 1.
    most = _tolerance.rounding(case) * 2 * gain * magnitudes * terms**0.5
    assert most < 0.1
    for name, (value, bound) in values_and_bounds(case).items():
        assert np.linalg.norm(bound) <= most * np.linalg.norm(value), name


@pytest.mark.parametrize("variant", COVERING, ids=lambda v: "-".join(map(str, v)))
def test_tolerances_of_well_conditioned_filters_are_within_a_fixed_bound(variant):
    # The limit owes nothing to the verifier, so it holds even if `rounding` is made too generous.
    case = build(landmarks(variant)[1]._replace(gain=0.3))
    for name, (value, bound) in values_and_bounds(case).items():
        most = 3e4 * np.finfo(variant.dtype).eps * np.linalg.norm(value)
        assert np.linalg.norm(bound) <= most, name


def test_tolerance_grows_with_the_condition_number():
    def settled_bound(pole):
        return _tolerance.output_bound(known_case([1.0] * 2000, [[-pole]]))[-1]

    # Scaling b, x and p in the output b * x / (1 - p) gives the sensitivity (2 - p) / (1 - p)**2.
    assert settled_bound(0.99) / settled_bound(0.9) == pytest.approx(10100 / 110, rel=1e-3)


@pytest.mark.parametrize("wrong", [np.nan, np.inf, 1.2])
def test_comparison_names_the_wrong_element(wrong):
    assert _tolerance.compare("y", [1, 1.05], np.ones(2), 0.1) == pytest.approx(0.5)
    with pytest.raises(_tolerance.MismatchError, match=rf"y\[1\] is {wrong}; expected 1"):
        _tolerance.compare("y", [1, wrong], np.ones(2), 0.1)


def test_variants_cover_every_type_and_row_mode():
    assert set(LARGE) <= set(COVERING)
    for name in ("forward", "fir", "iir"):
        own = [variant for variant in COVERING if variant.filter == name]
        assert {variant.dtype for variant in own} == set(TYPES)
        assert {variant.rows for variant in own} == set(ROW_MODES)
    for mode in ROW_MODES:
        own = [v for v in COVERING if v.filter == "forward" and v.rows == mode]
        assert {(v.wide, v.order > 32) for v in own} >= {(True, False), (False, False)}
        assert any(v.order > 32 for v in own)
        assert any(v.dtype.startswith("complex") for v in own)


def test_the_seed_decides_the_calls(monkeypatch):
    def calls(seed):
        seen = []
        monkeypatch.setattr(_runner, "build", lambda recipe: seen.append(recipe) or build(recipe))
        check_backend("numpy", effort="quick", filters=["fir"], seed=seed)
        return seen

    assert calls(1) == calls(1) != calls(2)


@pytest.mark.parametrize("option", [{"effort": "all"}, {"filters": "fir"}, {"filters": []}])
def test_bad_option_is_named(option):
    with pytest.raises(allpole.ArgumentError, match=next(iter(option))):
        check_backend("numpy", **option)


def test_example_in_the_docs():
    (example,) = python_blocks("docs/verification.md")
    scope = {}
    exec(example, scope)
    assert scope["report"].checks
