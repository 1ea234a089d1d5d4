"""Rows that are cut in time: every sample is right to the size of the signal at that place."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.ndimage import maximum_filter1d

import allpole
from allpole.verify import check_backend
from allpole.verify._cases import build
from allpole.verify._properties import PROPERTIES, _seamed
from allpole.verify._recipes import landmarks
from allpole.verify._subjects import Subject
from allpole.verify._variants import SEAMED
from allpole_backends.numba import NumbaBackend
from allpole_backends.numba.stretches import _seams
from support.backends import register
from support.fresh_python import run_python

pytestmark = pytest.mark.xdist_group("stretches")

T, HOP, BLOCK = 300_001, 100, 20_000
FRAMES = -(-T // HOP)
NOISE, GRAD_Y = np.random.default_rng(0).standard_normal((2, T)).astype("f")
CLICKS = np.where(np.arange(T) % 9001 == 0, np.float32(1), np.float32(1e-25)) * NOISE
BURST = NOISE * (abs(np.arange(T) - T // 2) < 100_000)


def resonator(radius, angle=0.3):
    radius, angle = np.broadcast_arrays(radius, angle)
    return np.stack([-2 * radius * np.cos(angle), radius**2], -1)


SWEEP = resonator(0.99, 0.5 + 0.3 * np.sin(np.arange(FRAMES) / 50))
SWELL = resonator(np.where(abs(np.arange(FRAMES) - 1130) < 40, 1.002, 0.98))
# The signal, the gradient in the output, the coefficients and the hop.
CASES = {
    "sweep": (NOISE, GRAD_Y, SWEEP, HOP),
    "integrator": (NOISE, GRAD_Y, [-1, 0], None),
    "radius 0.99999": (NOISE, GRAD_Y, resonator(0.99999), None),
    "burst into silence": (1e6 * BURST, BURST, resonator(0.995), None),
    "clicks": (CLICKS, CLICKS[::-1], SWEEP, HOP),
    "growth and decay": (NOISE, GRAD_Y, SWELL, HOP),
    "rows at sample rate": (CLICKS, GRAD_Y, np.tile(resonator(0.99), (T, 1)), None),
    "scanned integrator": (NOISE, GRAD_Y, np.full((T, 1), -1), None),
    "scanned radius 0.99999": (NOISE, GRAD_Y, np.full((T, 1), -0.99999), None),
    "scanned clicks": (CLICKS, GRAD_Y, np.full((T, 1), -0.99), None),
}


def tuned(**changes):
    return NumbaBackend()._tuned(NumbaBackend._tuning._replace(**changes))


@pytest.fixture(params=["1", "2"])
def threads(request, monkeypatch):
    monkeypatch.setenv("ALLPOLE_NUM_THREADS", request.param)


@pytest.fixture(autouse=True)
def seams(monkeypatch):
    """Let these rows reach the threads, and record how many stretches each run settles."""
    counts, settle = [], _seams._settle
    monkeypatch.setattr(
        _seams, "_settle", lambda *given: (counts.append(len(given[2])), settle(*given))[1]
    )
    with register("numba", tuned(work_per_thread=1000)):
        yield counts


def solved(x, grad_y, a, hop, dtype="f"):
    x, grad_y, a = (np.asarray(each, "f").astype(dtype) for each in (x, grad_y, a))
    y = allpole.forward(x, a, hop=hop)
    return y, *allpole.adjoint(grad_y, a, y, hop=hop)


def plainly(x, grad_y, a, hop, dtype):
    """The plain recursion: in blocks too short to cut, and of an order that is not scanned."""
    x, grad_y, a = (np.asarray(each, "f").astype(dtype) for each in (x, grad_y, a))
    order = a.shape[-1]
    a = np.concatenate([a, 0 * a], -1)[..., :2]
    y, grad_x, grad_a, states = np.empty_like(x), np.empty_like(x), np.zeros(a.shape), [None]
    spans = [slice(n, n + BLOCK) for n in range(0, T, BLOCK)]
    rows = [slice(s.start // HOP, s.stop // HOP + 1) if hop else s for s in spans]
    pieces = list(zip(spans, rows if a.ndim > 1 else [...] * len(spans), strict=True))
    for span, row in pieces:
        y[span], state = allpole.forward(
            x[span], a[row], state=states[-1], hop=hop, return_state=True
        )
        states.append(state)
    later = None
    for (span, row), state in zip(pieces[::-1], states[-2::-1], strict=True):
        options = {"state": state, "grad_state": later, "hop": hop}
        grad_x[span], part, later = allpole.adjoint(grad_y[span], a[row], y[span], **options)
        grad_a[row] += part
    return y, grad_x, grad_a[..., :order], later[:order]


def local_error(got, exact, reach):
    """The largest error over the size nearby. Underflow leaves no digits below 1e-30."""
    sizes = maximum_filter1d(abs(exact).reshape(len(exact), -1).max(-1), reach)
    return (abs(got - exact).reshape(len(exact), -1).max(-1) / (sizes + 1e-30)).max()


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_values_and_gradients_are_as_precise_as_the_plain_recursion(name, threads):
    results = solved(*CASES[name]), plainly(*CASES[name], "f"), plainly(*CASES[name], "d")
    for ours, plain, exact in zip(*results, strict=True):
        reach = 301 if len(exact) == T else 9
        # A sum of T products has an error of its own, whatever the recursion's.
        least = np.finfo("f").eps * (8 if len(exact) == T else T**0.5)
        assert local_error(ours, exact, reach) <= 4 * max(local_error(plain, exact, reach), least)


@pytest.mark.parametrize(
    ("name", "is_cut", "is_repaired"),
    [("sweep", True, False), ("clicks", True, True), ("integrator", False, False)],
)
def test_the_cases_reach_each_way(name, is_cut, is_repaired, seams):
    solved(*CASES[name])
    assert (bool(seams), 1 in seams) == (is_cut, is_repaired)


@pytest.mark.parametrize("name", ["sweep", "clicks"])
def test_the_bits_do_not_depend_on_the_threads(name, monkeypatch, seams):
    results = []
    for count in "1", "2":
        monkeypatch.setenv("ALLPOLE_NUM_THREADS", count)
        results.append(solved(*CASES[name][:2], 0.7 * SWEEP, HOP))
    assert {8, 16} <= set(seams)
    for one, two in zip(*results, strict=True):
        assert_array_equal(one, two)


@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("name", ["sweep", "scanned radius 0.99999"])
def test_a_bad_sample_spoils_all_that_follows_and_nothing_else(name, value, threads):
    x, grad_y, a, hop = CASES[name]
    n = T // 2 + 3
    clean = solved(x, grad_y, a, hop)
    spoilt = solved(*(np.where(np.arange(T) == n, value, each) for each in (x, grad_y)), a, hop)
    assert_array_equal(spoilt[0][:n], clean[0][:n])
    assert_array_equal(spoilt[1][n + 1 :], clean[1][n + 1 :])
    assert not np.isfinite([*spoilt[0][n:], *spoilt[1][: n + 1]]).any()


@pytest.mark.parametrize("release", [0.01, 1e-3, 1e-5], ids=["short", "long", "many seconds"])
@pytest.mark.parametrize("quiet", [0.2, 1e-20])
def test_smooth_is_as_precise_as_the_plain_recursion(release, quiet, threads):
    # Two levels, each held too briefly for the output to come within rounding of a switch.
    loud = np.where(np.arange(T) // 30_011 % 2, quiet, 1)
    x = (np.where(np.arange(T) % 40 < 15, 0.3, 0.9) * loud).astype("f")

    def smoothed(dtype, **changes):
        backend = tuned(work_per_thread=1000, **changes)
        given = [np.float32(each).astype(dtype) for each in (x, [0.02], [release], [1])]
        y = backend.smooth(*given)
        return y, *backend.smooth_adjoint(GRAD_Y.astype(dtype), *given[:3], y, given[3])

    uncut = (smoothed(dtype, min_samples_to_cut=sys.maxsize) for dtype in "fd")
    for got, plain, exact in zip(smoothed("f"), *uncut, strict=True):
        least = np.finfo("f").eps * (8 if len(exact) == T else T**0.5)
        assert local_error(got, exact, 301) <= 4 * max(local_error(plain, exact, 301), least)


def test_rows_of_a_small_batch_keep_their_own_states_and_share_a_gradient(threads):
    x, state = np.stack([NOISE, GRAD_Y]), np.float32([[1, 2], [3, 4]])
    a = SWEEP.astype("f")
    y = allpole.forward(x, a, state=state, hop=HOP)
    both = allpole.adjoint(x, a, y, state=state, hop=HOP)
    alone = [allpole.adjoint(x[i], a, y[i], state=state[i], hop=HOP) for i in (0, 1)]
    assert_array_equal(y[1], allpole.forward(x[1], a, state=state[1], hop=HOP))
    assert_array_equal(both.state, [each.state for each in alone])
    bound = 2 * np.finfo("f").eps * (abs(alone[0].a) + abs(alone[1].a))
    assert (abs(both.a - (alone[0].a + alone[1].a)) <= bound).all()


@pytest.mark.slow
@pytest.mark.parametrize("variant", SEAMED[1:], ids=lambda v: f"{v.filter}-{v.order}")
def test_the_verified_rows_are_cut(variant, seams):
    Subject("numba").run(build(_seamed(landmarks(variant)[0])))
    assert max(seams) > 1


def test_verify_catches_a_seam_that_is_not_checked(monkeypatch):
    settle = _seams._settle
    monkeypatch.setattr(_seams, "_settle", lambda *given: (settle(*given)[0], True))
    monkeypatch.setattr(
        "allpole.verify._runner.PROPERTIES", [p for p in PROPERTIES if p.name == "seams"]
    )
    (failure,) = check_backend("numba", filters=["iir"]).failures
    assert failure.startswith("iir, seams: y[")


@pytest.mark.slow
def test_they_hold_without_avx():
    chosen = "precise and (clicks or seconds) and not rate"
    code = f"import pytest; assert not pytest.main([{__file__!r}, '-q', '-k', {chosen!r}])"
    assert " passed" in run_python(code, NUMBA_CPU_NAME="generic")
