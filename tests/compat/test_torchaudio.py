"""The drop-ins for torchaudio, against torchaudio."""

import pytest
import torch

import allpole
from allpole.compat import torchaudio as ours
from support.fresh_python import run_python
from support.originals import (
    assert_same_with_gradients,
    assert_traces,
    described,
    for_seeds,
    torchaudio_functional,
    uniform,
)

DESIGNED = [name for name in ours.__all__ if name.endswith("_biquad")]
X = torch.linspace(-3, 3, 24, dtype=torch.float64).reshape(2, 12).sin()
A, B = torch.tensor([[[2, -1, 0.5], [1, 0.3, 0.2]], [[1, 2, 3], [0.5, -1, 1]]], dtype=X.dtype)


@pytest.fixture(scope="module")
def theirs():
    return torchaudio_functional()


@pytest.fixture(autouse=True, scope="module")
def _reference_kernel():
    """Numba would compile a kernel for each order."""
    with allpole.use_backend("numpy"):
        yield


@pytest.mark.parametrize("name", ours.__all__)
def test_signatures(name, theirs):
    assert described(getattr(ours, name)) == described(getattr(theirs, name))


@pytest.mark.parametrize("name", ["lfilter", "filtfilt"])
@for_seeds(25)
def test_filters_and_banks_match(name, theirs, random):
    taps, bank = random.randint(2, 6), random.choice([(), (1,), (3,)])
    options = {"clamp": random.random() < 0.5}
    if name == "lfilter":
        options["batching"] = random.random() < 0.5
    rows = random.choice([(), (2,), (2, 1)]) + (bank if options.get("batching", True) else ())
    # The magnitudes after a0 sum to under 0.8 of it, so no rounding grows by more than 5 a pass.
    a = uniform(random, -0.8, 0.8, *bank, taps) / (taps - 1)
    a[..., 0] = 1
    x, b = uniform(random, -1, 1, *rows, random.randint(1, 30)), uniform(random, -2, 2, *bank, taps)
    functions = getattr(ours, name), getattr(theirs, name)
    assert_same_with_gradients(*functions, x, -1.5 * a, b, tolerance=1e-12, **options)


@pytest.mark.parametrize("name", DESIGNED)
@for_seeds(6)
def test_designed_biquads_match(name, theirs, random):
    ranges = {"gain": (-18, 18), "Q": (0.3, 8)}
    names = [p[0] for p in described(getattr(ours, name))[2:] if p[0] != "const_skirt_gain"]
    values = [uniform(random, *ranges.get(each, (100, 7000))) for each in names]
    values = [value if random.random() < 0.7 else value.item() for value in values]
    options = {"const_skirt_gain": random.random() < 0.5} if name == "bandpass_biquad" else {}
    x = uniform(random, -1.2, 1.2, 2, 40)
    functions = getattr(ours, name), getattr(theirs, name)
    assert_same_with_gradients(*functions, x, 16000, *values, **options)


def test_biquad_takes_numbers_and_tensors_of_one_element(theirs):
    assert_same_with_gradients(ours.biquad, theirs.biquad, X, B[0, :1], 2, B[0, 2], 2, -1, A[0, 2])
    assert ours.biquad(X.float(), *B[0], *A[0]).dtype == torch.float32


def test_a_batch_of_constant_filters():
    impulses, a = torch.eye(3)[[0, 0]], torch.tensor([[1, -0.5], [1, 0.5]])
    y = ours.lfilter(impulses, a, torch.tensor([[1.0, 0], [1, 0]]))
    assert y.tolist() == [[1, 0.5, 0.25], [1, -0.5, 0.25]]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_clamp_passes_gradients_up_to_its_limits_and_no_further(dtype):
    above = 1 + torch.finfo(dtype).eps
    x = torch.tensor([1, -1, above, -above, 0.5], dtype=dtype, requires_grad=True)
    y = ours.lfilter(x, torch.ones(1, dtype=dtype), torch.ones(1, dtype=dtype))
    assert y.tolist() == [1, -1, 1, -1, 0.5]
    assert torch.autograd.grad(y.sum(), x)[0].tolist() == [1, 1, 0, 0, 1]


@pytest.mark.parametrize(
    "arguments",
    [
        (X, A, B[:, :2]),
        (X, A[None], B[None]),
        (X[:1], A, B),
        (X[0], A, B),
        (X.float(), A, B),
        (X.long(), A.long(), B.long()),
    ],
)
def test_bad_arguments_raise_the_originals_kind(arguments, theirs):
    with pytest.raises((ValueError, IndexError, RuntimeError)) as original:
        theirs.lfilter(*arguments)
    kind = next(k for k in (ValueError, IndexError, RuntimeError) if original.errisinstance(k))
    with pytest.raises(kind) as caught:
        ours.lfilter(*arguments)
    assert isinstance(caught.value, allpole.AllpoleError)


def test_a_cutoff_past_nyquist_stays_stable():
    assert torch.allclose(ours.lowpass_biquad(X, 8000, 5000), X, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "arguments"),
    [
        (ours.lfilter, (X, A, B)),
        (ours.filtfilt, (X, A[0], B[0])),
        (lambda x, b: ours.biquad(x, b[0], b[1], b[2], 2, -1, 0.5), (X, B[0])),
        (lambda x, v: ours.bass_biquad(x, 8000, v[0], 100 * v[1], v[2]), (X, B[0])),
    ],
)
def test_under_compile_and_vmap(function, arguments):
    assert_traces(function, *arguments)


@pytest.mark.slow
def test_no_drop_in_imports_its_original():
    code = """
        import sys, allpole
        allpole.compat.torchaudio.lfilter, allpole.compat.torchcomp.avg
        allpole.compat.sosfiltfilt([1, 0, 0, 1, -0.5, 0], range(20), backend="numpy")
        print({"torchaudio", "torchcomp", "torchlpc", "scipy.signal"} & set(sys.modules))
    """
    assert run_python(code) == "set()\n"
