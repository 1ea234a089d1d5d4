"""Chunking must cost no accuracy, and ordinary filters must not need the sequential kernel."""

import numpy as np
import pytest

from allpole.protocol import Timing
from allpole_backends.cupy._kernels import source
from allpole_backends.cupy._recursion import NEWTON_STEPS
from support import cuda_harness
from support.cuda_harness import CpuLauncher, HarnessBackend, RecordingLauncher, whole_rows
from support.cuda_harness.hard_filters import (
    FILTERS,
    example,
    extended,
    measure,
    relative_error,
    run,
)

pytestmark = [
    pytest.mark.skipif(bool(cuda_harness.MISSING), reason=str(cuda_harness.MISSING)),
    pytest.mark.skipif(np.finfo(np.longdouble).eps > 2e-19, reason="needs a wide long double"),
    pytest.mark.xdist_group("cuda-harness"),
]

# So ill-conditioned that even the sequential filter loses half its digits.
BEYOND_CORRECTION = ("four poles at 0.995", "four poles at 0.999", "Butterworth, order 6, 400 Hz")


@pytest.mark.parametrize("adjoint", [False, True], ids=["forward", "adjoint"])
@pytest.mark.parametrize("length", [2048, pytest.param(20_000, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("name", "dtype"), FILTERS)
def test_default_path_is_within_ten_times_the_sequential_error(name, dtype, length, adjoint):
    errors = measure(*example(name, dtype, length), adjoint=adjoint)
    assert errors.default <= 10 * errors.sequential
    assert errors.corrections is not None or name in BEYOND_CORRECTION


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_random_narrow_resonances_on_other_signals(seed):
    rng = np.random.default_rng(seed)
    n = np.arange(rng.integers(2048, 12_000))
    bursts = rng.standard_normal(len(n)) * (n % 3000 < 500)
    for x in (np.full(len(n), 0.3), np.sin(0.01 * n), 1.0 * (n == 5), bursts):
        for pairs in (1, 2, 3):
            radii, angles = 1 - 10 ** rng.uniform(-3, -1, pairs), 10 ** rng.uniform(-2, 0.4, pairs)
            poles = radii * np.exp(1j * angles)
            errors = measure(x, np.poly([*poles, *poles.conj()])[None, 1:], adjoint=seed % 2 == 1)
            assert errors.default <= 10 * errors.sequential


def test_chunks_without_their_check_fail_that_test():
    check = "return jump - allowed <= 0 &&"
    launcher = CpuLauncher(
        read_source=lambda file: source(file).replace(check, "return jump > 0 ||")
    )
    x, a = example("four poles at 0.98", "float64", 20_000)
    unchecked = run(HarnessBackend(launcher=launcher), x, a, adjoint=False)
    assert relative_error(unchecked, extended(x, a, adjoint=False)) > 10 * measure(x, a).sequential


def test_a_hopeless_row_runs_sequentially_and_leaves_its_neighbour_alone():
    x, hopeless = example("four poles at 0.999", "float64", 20_000)
    _, easy = example("four poles at 0.98", "float64", 20_000)
    both = np.stack([hopeless, easy])
    launcher, state = RecordingLauncher(run=True), np.zeros((1, 4))
    y = HarnessBackend(launcher=launcher).forward(x[None], both, state, Timing())
    np.testing.assert_array_equal(y[0], run(HarnessBackend(whole_rows), x, hopeless, adjoint=False))
    np.testing.assert_array_equal(y[1], run(HarnessBackend(), x, easy, adjoint=False))


def test_a_decaying_tail_is_accurate_sample_by_sample():
    x, a = np.zeros(20_000), np.array([[-0.9]])
    x[0] = 1
    assert measure(x, a).corrections is not None
    exact, y = extended(x, a, adjoint=False), run(HarnessBackend(), x, a, adjoint=False)
    roundings = np.arange(1, len(x) + 1) * np.finfo(float).eps
    assert (abs(y - exact) <= roundings * exact + np.finfo(float).tiny).all()


def _gains(kind):
    rng = np.random.default_rng(0)
    if kind == "steps":
        return np.repeat(rng.uniform(0.1, 1, 10), 2000)
    notes = np.exp(-(np.arange(20_000) % 4100) / 1500) * np.sin(np.arange(20_000) * 0.03)
    return np.minimum(1, (10 * abs(notes) + 1e-3) ** -0.7)


def _extended_smooth(x, attack, release, state):
    y, previous = x.astype(np.longdouble), np.longdouble(state[0])
    for n, sample in enumerate(y):
        y[n] = previous = previous + (attack if sample < previous else release)[0] * (
            sample - previous
        )
    return y


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("kind", ["notes", "steps"])
@pytest.mark.parametrize(("attack", "release"), [(0.5, 0.01), (0.02, 2e-4), (1e-3, 0.05)])
def test_smooth_converges_to_the_sequential_accuracy(dtype, kind, attack, release):
    arguments = [np.array(value, dtype) for value in (_gains(kind), [attack], [release], [1])]
    exact, launcher = _extended_smooth(*arguments), RecordingLauncher(run=True)
    default = relative_error(HarnessBackend(launcher=launcher).smooth(*arguments), exact)
    assert default <= 10 * relative_error(HarnessBackend(whole_rows).smooth(*arguments), exact)
    assert launcher.last_rounds()[0] <= NEWTON_STEPS
