"""What must hold on every backend. A check yields each error as a share of its tolerance."""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.signal

from allpole.verify import _network_properties, _paths, _system
from allpole.verify._cases import Arrays, Case, build
from allpole.verify._expected import Expected, expect
from allpole.verify._recipes import HARD_SCENES, LAYOUTS, Recipe, landmarks
from allpole.verify._subjects import Subject
from allpole.verify._system import collect, double, expand
from allpole.verify._tolerance import (
    compare,
    gradient_bounds,
    output_bound,
    output_sensitivity,
    rounding,
    tangent_bound,
)
from allpole.verify._unrolled import unrolled
from allpole.verify._variants import (
    BANDED,
    CORE,
    FILTERS,
    LARGE,
    NETWORKS,
    ROUTED,
    SEAMED,
    STACKED,
    Variant,
)

Shares = Iterator[float]

_LONG_SAMPLES = 20_011
_SEAMED_SAMPLES = 132_000
_THREADED_SAMPLE_TAPS = 4_100_000
_THREADED_ROWS = 203
_UNROLLED_SAMPLES = 7
_REPEATED_SAMPLES = 70
_REPEATING = ("first axis", "all", "none", "all")


class Property(NamedTuple):
    """`suits` picks the variants to run, given all those of the run. `adapt` amends a recipe.

    The `fixed` recipes replace the variants' landmarks, and `scenes` are drawn, if there are any.
    The quick effort leaves out a `costly` property. `applies` asks about the backend and a filter.
    A property that `reaches_paths` runs at small thresholds, and must take every listed path.
    """

    name: str
    check: Callable[[Subject, Case], Shares]
    filters: Sequence[str] = BANDED
    suits: Callable[[Variant, Collection[Variant]], bool] = lambda variant, variants: True
    adapt: Callable[[Recipe], Recipe] = lambda recipe: recipe
    costly: bool = False
    scenes: Sequence[str] = ("noise",)
    fixed: Sequence[Recipe] | None = None
    applies: Callable[[Subject, str], bool] = lambda subject, filter_name: True
    reaches_paths: bool = False


def linear_system(subject: Subject, case: Case) -> Shares:
    expected = expect(case)
    yield from expected.compare_outputs(*subject.run(case))
    if not case.in_series or subject.has_tangent(case.filter):
        yield from expected.compare_gradients(subject.gradients(case))


def every_request(subject: Subject, case: Case) -> Shares:
    """With and without the final state, and with every choice of gradients."""
    expected = expect(case)
    yield from _compare_outputs(subject, case, expected)
    for wanted in subject.subsets(case):
        yield from expected.compare_gradients(subject.gradients(case, wanted))


def seams(subject: Subject, case: Case) -> Shares:
    if case.recipe.scene == "echo":
        yield from _echo(subject, case)
        return
    expected = expect(case)
    yield from _compare_outputs(subject, case, expected)
    yield from expected.compare_gradients(subject.gradients(case))


def repeated_calls(subject: Subject, case: Case) -> Shares:
    """Three calls of the same shapes. Their outputs are compared once all have been made."""
    recipe, subsets, made = case.recipe, subject.subsets(case), []
    layouts = [LAYOUTS[LAYOUTS.index(recipe.layout) - call] for call in range(3)]
    for call, layout in enumerate(layouts):
        if "expanded" in layouts:  # Such an array has the whole batch, so all three must.
            recipe = recipe._replace(sharing=_REPEATING if layout == "expanded" else ("none",))
        own = build(recipe._replace(layout=layout, seed=recipe.seed + call, ringing=False))
        expected = expect(own)
        made.append((expected, subject.run(own)))
        for wanted in (None, *subsets[call::3]):
            yield from expected.compare_gradients(subject.gradients(own, wanted))
    for expected, outputs in made:
        yield from expected.compare_outputs(*outputs)


def finite_differences(subject: Subject, case: Case) -> Shares:
    """The differences are the oracle's: in single precision a backend's own would prove little."""
    # The output is a polynomial of this degree at most, which bounds the truncation error.
    degree, noise = case.recipe.length + 2, rounding(case, "float64")
    step = (noise / degree**2) ** (1 / 3)
    slack = (noise / step + (degree * step) ** 2) * output_sensitivity(case)

    def difference(directions: Arrays) -> np.ndarray:
        def output(shift: float) -> np.ndarray:
            moved = {n: case.arguments[n] + shift * double(d) for n, d in directions.items()}
            return _system.output(expand(case, case.arguments | moved))

        return (output(step) - output(-step)) / (2 * step)

    # The output is linear in the signal and the state, so it is its own derivative along them.
    expected = difference({name: case.arguments[name] for name in ("x", "state")})
    yield compare("y", subject.run(case)[0], expected, output_bound(case) + slack)
    gradients, bounds = subject.gradients(case), gradient_bounds(case)
    for name, change in case.directions.items():
        yield compare(
            f"the gradient in {name}, along a random direction,",
            _inner(gradients[name], change),
            _inner(case.grad_y, difference({name: change})),
            _inner(bounds[name], abs(change)) + _inner(abs(case.grad_y), slack),
        )
    if subject.has_tangent(case.filter):
        expected = difference(case.directions)
        yield compare("the tangent", subject.tangent(case), expected, tangent_bound(case) + slack)


def unrolled_formula(subject: Subject, case: Case) -> Shares:
    y, gradients = unrolled(expand(case), double(case.grad_y))
    yield compare("y", subject.run(case)[0], y, output_bound(case))
    expected = collect(case, gradients)
    yield from _compare_gradients(subject.gradients(case), expected, gradient_bounds(case))


def adjoint_identity(subject: Subject, case: Case) -> Shares:
    gradients, bounds = subject.gradients(case), gradient_bounds(case)
    backward = sum(_inner(gradients[name], change) for name, change in case.directions.items())
    bound = sum(_inner(bounds[name], abs(change)) for name, change in case.directions.items())
    forward = _inner(case.grad_y, subject.tangent(case))
    yield compare("<grad_y, tangent>", forward, np.asarray(backward), np.asarray(2 * bound))


def against_scipy(subject: Subject, case: Case) -> Shares:
    """A resonant filter, whose conditioning is the sum of its impulse response's magnitudes."""
    if case.recipe.variant.order >= 2:
        case = case._replace(arguments=case.arguments | {"a": _resonant(case)})
    system, y = expand(case), subject.run(case)[0]
    expected, bound = np.empty(system.x.shape, system.x.dtype), np.empty(system.x.shape)
    for row in np.ndindex(case.recipe.batch):
        x, b, a, past_x, past_y = (part[row] for part in system)
        b, a = b[0], np.r_[1, a[0]]
        zi = _scipy_state(b, a, past_x, past_y)
        expected[row] = scipy.signal.lfilter(b, np.r_[a, 0], x, zi=zi)[0]
        response = scipy.signal.lfilter([1], a, scipy.signal.unit_impulse(x.size))
        terms = abs(b).sum() * abs(np.r_[x, past_x]).max()
        terms += abs(a).sum() * abs(np.r_[expected[row], past_y]).max()
        bound[row] = rounding(case) * abs(response).sum() * terms
    yield compare("y", y, expected, bound)


def blocks(subject: Subject, case: Case) -> Shares:
    hop, length = case.options.get("hop", 1), case.recipe.length
    # Both blocks keep two rows or more, unless the filter is constant anyway.
    spare = 0 if case.recipe.variant.rows == "constant" else 2
    row = int(np.random.default_rng(case.recipe.seed).integers(spare, length // hop - spare + 1))
    first = _block(case, slice(0, row * hop), slice(0, row + (hop > 1)), case.arguments["state"])
    y_first, state = subject.run(first)
    second = _block(case, slice(row * hop, length), slice(row, None), state)
    y = np.concatenate([y_first, subject.run(second)[0]], axis=-1)
    yield compare(f"after a cut at {row * hop}, y", y, subject.run(case)[0], 2 * output_bound(case))
    if case.filter != "forward":
        return
    late = subject.gradients(second)
    early = subject.gradients(first, grad_state=late["state"])
    grad_a = np.zeros_like(case.arguments["a"])
    grad_a[..., : early["a"].shape[-2], :] += early["a"]
    grad_a[..., -late["a"].shape[-2] :, :] += late["a"]
    joined = {**early, "x": np.concatenate([early["x"], late["x"]], axis=-1), "a": grad_a}
    yield from _compare_gradients(joined, subject.gradients(case), gradient_bounds(case), 2)


def control_rate(subject: Subject, case: Case) -> Shares:
    counts = {n: v.shape[-2] for n, v in case.arguments.items() if n in ("b", "a")}
    varying = {name: case.arguments[name] for name, count in counts.items() if count > 1}
    upsampled = {n: _system.upsample(case, rows).astype(rows.dtype) for n, rows in varying.items()}
    explicit = case._replace(arguments=case.arguments | upsampled, options={})
    yield compare("y", subject.run(case)[0], subject.run(explicit)[0], 2 * output_bound(case))
    expected = subject.gradients(explicit)
    expected |= {name: _system.downsample(case, expected[name], counts[name]) for name in varying}
    yield from _compare_gradients(subject.gradients(case), expected, gradient_bounds(case), 2)


def single_gradients(subject: Subject, case: Case) -> Shares:
    expected, bounds = _gradients(case), gradient_bounds(case)
    for name in case.arguments:
        yield from _compare_gradients(subject.gradients(case, [name]), expected, bounds)


def nan_in_one_row(subject: Subject, case: Case) -> Shares:
    variant, row = case.recipe.variant, (-1,) * len(case.recipe.batch)
    n = case.recipe.seed % case.recipe.length
    x, grad_y, y = case.arguments["x"].copy(), case.grad_y.copy(), _system.output(expand(case))
    x[row][n] = grad_y[row][n] = np.nan
    recursive = variant.order > 0 or variant.filter == "smooth"
    y = y.copy()
    y[row][n : None if recursive else n + variant.zeros + 1] = np.nan
    spoilt = case._replace(arguments=case.arguments | {"x": x}, grad_y=grad_y)
    yield compare("y", subject.run(spoilt)[0], y, output_bound(case))
    grad_x, expected = subject.gradients(spoilt)["x"], _gradients(case)["x"].copy()
    expected[row] = grad_x[row]
    expected[row][n] = np.nan
    yield compare("the gradient in x", grad_x, expected, gradient_bounds(case)["x"])


def empty_input(subject: Subject, case: Case) -> Shares:
    for empty in (case.recipe._replace(length=0), case.recipe._replace(batch=(2, 0))):
        yield from linear_system(subject, build(empty))


def _compare_outputs(subject: Subject, case: Case, expected: Expected) -> Shares:
    y, state = subject.run(case)
    yield from expected.compare_outputs(y, state)
    yield from expected.compare_outputs(subject.output(case))
    if case.recipe.scene == "rest" and case.filter not in ("fir", "sections"):
        # The plain recursion makes no error here, so no roundings may add up.
        yield compare("at rest, y", y, np.ones(y.shape), np.asarray(rounding(case)))


def _echo(subject: Subject, case: Case) -> Shares:
    """Run one-pole filters, one for each row, interleaved as a single filter of that order.

    The linear system of such a filter would not fit in memory.
    """
    (order,), expected = case.recipe.batch, expect(case)
    x, a, state = case.arguments.values()
    arguments = {
        "x": x.T.ravel(),
        "a": np.pad(a, [(0, 0), (order - 1, 0)]),
        "state": state[::-1, 0],
    }
    recipe = case.recipe._replace(batch=(), length=x.size)
    whole = Case(recipe, arguments, {}, case.grad_y.T.ravel(), {})
    (y, state), found = subject.run(whole), subject.gradients(whole, ["x", "state"])
    yield from expected.compare_outputs(y.reshape(-1, order).T, state[::-1, None])
    found = {"x": found["x"].reshape(-1, order).T, "state": found["state"][::-1, None]}
    yield from expected.compare_gradients(found)


def _gradients(case: Case) -> Arrays:
    return collect(case, _system.gradients(expand(case), double(case.grad_y)))


def _compare_gradients(got: Arrays, expected: Arrays, bounds: Arrays, sides: int = 1) -> Shares:
    """`sides` is 2 where the expected values too come from the backend."""
    for name, gradient in got.items():
        yield compare(f"the gradient in {name}", gradient, expected[name], sides * bounds[name])


def _inner(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The real inner product, under which a complex gradient is defined."""
    return np.sum(double(left).conj() * double(right)).real


def _resonant(case: Case) -> np.ndarray:
    """Trade the last two coefficients of each filter for a pair of poles near the unit circle."""
    a, random = case.arguments["a"].copy(), np.random.default_rng(case.recipe.seed)
    for row in np.ndindex(a.shape[:-1]):
        radius, angle = random.uniform(0.9, 0.99), random.uniform(0.3, np.pi - 0.3)
        pair = [1, -2 * radius * np.cos(angle), radius**2]
        a[row] = np.convolve(pair, np.r_[1, a[row][:-2]])[1:]
    return a


def _scipy_state(
    b: np.ndarray, a: np.ndarray, past_x: np.ndarray, past_y: np.ndarray
) -> np.ndarray:
    """What the past adds to each coming sample, which is SciPy's `zi`, for `a` and one zero."""
    zi = np.zeros(max(b.size - 1, a.size), past_x.dtype)
    for n in range(zi.size):
        zi[n] = b[n + 1 :] @ past_x[: b[n + 1 :].size] - a[n + 1 :] @ past_y[: a[n + 1 :].size]
    return zi


def _block(case: Case, samples: slice, rows: slice, state: np.ndarray) -> Case:
    arguments = case.arguments | {"x": case.arguments["x"][..., samples], "state": state}
    for name in arguments.keys() & {"b", "a"}:
        if arguments[name].shape[-2] > 1:
            arguments[name] = arguments[name][..., rows, :]
    return case._replace(arguments=arguments, grad_y=case.grad_y[..., samples])


def _short_and_unstable(recipe: Recipe) -> Recipe:
    length = min(recipe.length, _UNROLLED_SAMPLES)
    return recipe._replace(length=length, hop=2 + recipe.hop % 3, ringing=False, gain=3.0)


def _four_frames_or_more(recipe: Recipe) -> Recipe:
    hop = recipe.hop if recipe.variant.rows in ("linear", "hold") else 1
    return recipe._replace(length=max(recipe.length, 4 * hop))


def _own_signal_in_each_row(recipe: Recipe) -> Recipe:
    return recipe._replace(sharing=("none", *recipe.sharing[1:]))


def _long(recipe: Recipe) -> Recipe:
    """Long enough for a backend to cut it up in time."""
    length = (_LONG_SAMPLES // 8 if recipe.variant.wide else _LONG_SAMPLES) + recipe.length % 50
    return recipe._replace(length=length, hop=recipe.hop + length // 64, ringing=True)


def _seamed(recipe: Recipe) -> Recipe:
    """One row that is long enough to cut. After a click, a guess at the state does not hold."""
    length = _SEAMED_SAMPLES + recipe.length
    if recipe.variant.a_rows == "constant":
        recipe = recipe._replace(gain=0.97, scene="clicks")
    return recipe._replace(batch=(1,), length=length, hop=recipe.hop + length // 64)


def _threaded(recipe: Recipe) -> Recipe:
    """Enough work for a backend to share it between threads."""
    variant = recipe.variant
    batch = (*recipe.batch[:-1], _THREADED_ROWS // math.prod(recipe.batch[:-1]))
    taps = 3 if variant.filter == "smooth" else variant.order + variant.zeros + 1
    length = _THREADED_SAMPLE_TAPS // (taps * math.prod(batch)) + recipe.length % 50
    return recipe._replace(batch=batch, length=length, hop=recipe.hop + length // 64)


def _through_autograd(name: str, check: str, filter_name: str) -> Property:
    """A property that needs Torch, and takes only its seed from the case."""

    def run(subject: Subject, case: Case) -> Shares:
        from allpole.verify import _torch_properties

        return getattr(_torch_properties, check)(subject, case)

    first = next(variant for variant in CORE if variant.filter == filter_name)
    return Property(name, run, [filter_name], lambda v, _: v == first, applies=_is_torch)


def _saved_tensors(subject: Subject, case: Case) -> Shares:
    from allpole.verify._torch_routes import saved_tensors

    return saved_tensors(subject, case)


def _is_torch(subject: Subject, filter_name: str) -> bool:
    return subject.name == "torch"


def _has_paths(subject: Subject, filter_name: str) -> bool:
    return bool(subject.list_paths(filter_name))


def _has_threads_but_no_paths(subject: Subject, filter_name: str) -> bool:
    """Where a backend lists its paths, small cases reach its threads."""
    return subject.has_threads() and not _has_paths(subject, filter_name)


_LINEAR_FILTERS = ("forward", "fir", "iir")
_WITH_STACKS = (*FILTERS, *STACKED)

PROPERTIES = (
    Property("linear system", linear_system, FILTERS),
    Property("finite differences", finite_differences),
    Property("finite differences", _network_properties.finite_differences, NETWORKS),
    Property("biquad", _network_properties.held_still, ["svf"], scenes=(), fixed=_paths.HELD_SVF),
    Property(
        "dense rows", _network_properties.dense_rows, ["comb"], scenes=(), fixed=_paths.PLAIN_COMBS
    ),
    Property("whole delays", linear_system, NETWORKS, scenes=(), fixed=_paths.WHOLE_DELAYS),
    Property("unrolled formula", unrolled_formula, ["forward"], adapt=_short_and_unstable),
    Property("adjoint identity", adjoint_identity, applies=lambda s, name: s.has_tangent(name)),
    Property("scipy", against_scipy, _LINEAR_FILTERS, lambda v, _: v.rows == "constant"),
    Property("blocks", blocks, adapt=_four_frames_or_more),
    Property("blocks", _network_properties.blocks, NETWORKS, adapt=_four_frames_or_more),
    Property(
        "control rate",
        control_rate,
        _LINEAR_FILTERS,
        lambda v, variants: v.rows in ("linear", "hold") and v.at_sample_rate() in variants,
    ),
    Property("single gradients", single_gradients, suits=lambda v, _: v in CORE),
    Property(
        "sections",
        linear_system,
        ["iir"],
        adapt=lambda recipe: recipe.stacked("sections")._replace(ringing=False),
    ),
    Property(
        "transposed",
        linear_system,
        ["iir"],
        adapt=lambda recipe: recipe.stacked("transposed"),
        scenes=(),
        fixed=_paths.QUICK_STACKS,
    ),
    Property("planes and ramps", linear_system, scenes=(), fixed=_paths.QUICK_ROWS),
    _through_autograd("design gradients", "design_gradients", "forward"),
    _through_autograd("higher derivatives", "higher_derivatives", "smooth"),
    Property("NaN", nan_in_one_row, adapt=_own_signal_in_each_row),
    Property("empty input", empty_input, FILTERS, suits=lambda v, _: v in CORE),
    Property("hard cases", linear_system, costly=True, scenes=HARD_SCENES, fixed=_paths.HARD),
    Property(
        "repeated calls",
        repeated_calls,
        FILTERS,
        suits=lambda v, _: v in CORE,
        adapt=lambda recipe: recipe._replace(length=min(recipe.length, _REPEATED_SAMPLES)),
        costly=True,
    ),
    Property(
        "saved tensors",
        _saved_tensors,
        _WITH_STACKS,
        costly=True,
        scenes=(),
        fixed=_paths.with_sections([r for variant in ROUTED for r in landmarks(variant)]),
        applies=_is_torch,
    ),
    Property("high orders", linear_system, costly=True, scenes=(), fixed=_paths.HIGH_ORDERS),
    Property(
        "transposed shapes", every_request, STACKED, costly=True, scenes=(), fixed=_paths.TRANSPOSED
    ),
    Property(
        "paths",
        every_request,
        _WITH_STACKS,
        costly=True,
        scenes=(),
        fixed=_paths.SMALL,
        applies=_has_paths,
        reaches_paths=True,
    ),
    Property(
        "thresholds",
        linear_system,
        _WITH_STACKS,
        costly=True,
        scenes=(),
        fixed=[recipe for pair in _paths.THRESHOLDS.values() for recipe in pair],
        applies=_has_paths,
    ),
    Property(
        "long signals",
        linear_system,
        suits=lambda v, _: v in LARGE,
        adapt=_long,
        costly=True,
        scenes=(),
    ),
    Property(
        "seams",
        seams,
        costly=True,
        scenes=(),
        fixed=[*(_seamed(landmarks(v)[0]) for v in SEAMED if v.order < 32), *_paths.LONG_AND_HARD],
        applies=lambda subject, _: subject.has_threads(),
    ),
    Property(
        "threads",
        linear_system,
        suits=lambda v, _: v in LARGE and v.wide,
        adapt=_threaded,
        costly=True,
        scenes=(),
        applies=_has_threads_but_no_paths,
    ),
)
