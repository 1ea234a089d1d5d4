"""The drop-ins for torchcomp, against torchcomp."""

import numba
import pytest
import torch

import allpole
from allpole.compat import torchcomp as ours
from support.originals import (
    assert_same_with_gradients,
    assert_traces,
    described,
    for_seeds,
    uniform,
)

pytestmark = pytest.mark.xdist_group("torchcomp")  # The original compiles its kernels each time.

TIMES = [(0.01, 0.9), (0.01, 0.9)]
# The range of the signal, then that of each other argument.
RANGES = {
    "avg": [(0, 1), (0.01, 1)],
    "compressor_core": [(0, 1), (0, 1), *TIMES],
    "compexp_gain": [(1e-3, 1), (-30, -5), (1.1, 20), (-40, -10), (0.1, 0.9), *TIMES],
    "limiter_gain": [(-1, 1), (-20, 0), *TIMES],
}
LEVELS = torch.linspace(0.01, 3, 40, dtype=torch.float64).reshape(2, 20).sin()


def middles(name):
    return [torch.full((2,), sum(limits) / 2, dtype=torch.float64) for limits in RANGES[name][1:]]


@pytest.fixture(scope="module")
def theirs():
    # Starting Numba's threads resets OpenMP's count. Torch's spare threads would then spin, on
    # cores that other workers need, through every later test.
    threads = torch.get_num_threads()
    numba.set_num_threads(1)
    torch.set_num_threads(threads)
    return pytest.importorskip("torchcomp")


@pytest.mark.parametrize("name", sorted(set(ours.__all__) - {"compressor_core"}))
def test_signatures(name, theirs):
    assert described(getattr(ours, name)) == described(getattr(theirs, name))


@pytest.mark.slow
@pytest.mark.parametrize("name", RANGES)
@for_seeds(10)
def test_filters_match(name, theirs, random):
    rows, (signal, *others) = random.choice([1, 2]), RANGES[name]
    x = uniform(random, *signal, rows, random.randint(20, 60))
    shapes = [(rows,)] if name == "compressor_core" else [(rows,), ()]
    values = [uniform(random, *limits, *random.choice(shapes)) for limits in others]
    assert_same_with_gradients(getattr(ours, name), getattr(theirs, name), x, *values)


@for_seeds(5)
def test_conversions_match(theirs, random):
    for name, limits, rest in [
        ("amp2db", (1e-3, 2), ()),
        ("db2amp", (-90, 20), ()),
        ("ms2coef", (0.01, 500), (44100,)),
        ("coef2ms", (1e-4, 0.99), (8000,)),
    ]:
        x = uniform(random, *limits, 3)
        assert_same_with_gradients(getattr(ours, name), getattr(theirs, name), x, *rest)
        assert getattr(ours, name)(x.float(), *rest).dtype == torch.float32
    assert ours.db2amp(20) == 10


def test_numbers_take_the_signals_type(theirs):
    arguments = LEVELS.float(), -10, 4, -30, 0.5, 0.3, 0.1
    torch.testing.assert_close(ours.compexp_gain(*arguments), theirs.compexp_gain(*arguments))


@pytest.mark.parametrize(("name", "settled"), [("compexp_gain", 0), ("limiter_gain", 1)])
def test_silence_has_its_limit_and_finite_gradients(name, settled):
    leaves = [v.requires_grad_() for v in (torch.zeros(2, 200).double(), *middles(name))]
    gain = getattr(ours, name)(*leaves)
    assert torch.allclose(gain[:, -1], torch.tensor(settled).double())
    assert all(g.isfinite().all() for g in torch.autograd.grad(gain.sum(), leaves))


@pytest.mark.parametrize(
    ("name", "index", "value", "kind"),
    [
        ("compexp_gain", 0, -LEVELS, AssertionError),
        ("compexp_gain", 2, 1.0, AssertionError),
        ("compexp_gain", 4, 2.0, AssertionError),
        ("compexp_gain", 5, 10.0, AssertionError),
        ("compexp_gain", 1, torch.zeros(3), RuntimeError),
        ("limiter_gain", 1, torch.tensor(3.0), AssertionError),
        ("avg", 1, 0.0, AssertionError),
    ],
)
def test_bad_arguments_raise_the_originals_kind(name, index, value, kind, theirs):
    arguments = [LEVELS, *middles(name)]
    arguments[index] = value
    with pytest.raises(kind):
        getattr(theirs, name)(*arguments)
    with pytest.raises(kind) as caught:
        getattr(ours, name)(*arguments)
    assert isinstance(caught.value, allpole.AllpoleError)


@pytest.mark.slow
@pytest.mark.parametrize("name", RANGES)
def test_under_compile_and_vmap(name):
    assert_traces(getattr(ours, name), LEVELS, *middles(name))


@pytest.mark.slow
def test_conversions_under_compile_and_vmap():
    assert_traces(lambda ms: ours.amp2db(ours.coef2ms(ours.ms2coef(ms, 800), 80)), LEVELS + 1)
