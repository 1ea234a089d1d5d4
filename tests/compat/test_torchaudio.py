"""The drop-ins for torchaudio, against torchaudio."""

import math
from functools import partial

import numpy as np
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

RATES = {"deemph_biquad": [44100, 48000], "riaa_biquad": [44100, 48000, 88200, 96000]}
DESIGNED = [name for name in ours.__all__ if name.endswith("_biquad") and name not in RATES]
SWITCHES = {"bandpass_biquad": "const_skirt_gain", "band_biquad": "noise"}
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
    names = [p[0] for p in described(getattr(ours, name))[2:] if p[0] != SWITCHES.get(name)]
    values = [uniform(random, *ranges.get(each, (100, 7000))) for each in names]
    values = [value if random.random() < 0.7 else value.item() for value in values]
    options = {SWITCHES[name]: random.random() < 0.5} if name in SWITCHES else {}
    x = uniform(random, -1.2, 1.2, 2, 40)
    functions = getattr(ours, name), getattr(theirs, name)
    assert_same_with_gradients(*functions, x, 16000, *values, **options)


@pytest.mark.parametrize("noise", [False, True])
@pytest.mark.parametrize("hz", [700.0, 5000.0])
def test_the_resonator_matches_on_both_sides_of_nyquist(hz, noise, theirs):
    settings = torch.tensor([hz, 3], dtype=X.dtype)
    assert_same_with_gradients(ours.band_biquad, theirs.band_biquad, X, 8000, *settings, noise)


@pytest.mark.parametrize("name", RATES)
def test_fixed_curves_match_at_their_rates_and_refuse_others(name, theirs):
    functions = getattr(ours, name), getattr(theirs, name)
    for rate in RATES[name]:
        assert_same_with_gradients(*functions, X, rate)
    assert torch.equal(functions[0](X, torch.tensor(48000)), functions[0](X, 48000.0))
    for function in functions:
        with pytest.raises(ValueError, match=r"[Ss]ample.rate"):
            function(X, 16000)


def test_deemphasis_matches_and_has_a_gradient_in_its_coefficient(theirs):
    for coeff in (), (0.5,), (1,):
        assert_same_with_gradients(ours.deemphasis, theirs.deemphasis, X, *coeff)
    coeff = torch.tensor(0.6, dtype=X.dtype, requires_grad=True)
    assert torch.autograd.gradcheck(partial(ours.deemphasis, X / 9), coeff)


@pytest.mark.parametrize("dtype", [torch.float16, torch.float32])
def test_the_result_has_the_waveforms_type_whatever_the_settings_have(dtype):
    q = torch.tensor([[2.0]], dtype=torch.float64, requires_grad=True)
    y = ours.equalizer_biquad(X.to(dtype), np.int64(8000), torch.tensor(900), np.float32(3), q)
    expected = ours.equalizer_biquad(X, 8000, 900, 3, 2).to(dtype)
    torch.testing.assert_close(y, expected)
    y.sum().backward()
    assert (q.grad.shape, q.grad.dtype) == (q.shape, q.dtype)


@pytest.mark.parametrize(
    "function",
    [
        lambda u, v: ours.treble_biquad(X / 9, 8000, u, 900 * v, u),
        lambda u, v: ours.band_biquad(X / 9, 8000, 900 * u, u, True) * v,
        lambda u, v: ours.biquad(X / 9, u, v, 0.1, u, -1, v / 2),
    ],
)
def test_settings_that_share_a_tensor_have_every_kind_of_derivative(function):
    inputs = [torch.tensor(value, dtype=X.dtype, requires_grad=True) for value in (2.0, [0.7])]
    assert torch.autograd.gradcheck(function, inputs, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(function, inputs, fast_mode=True)
    plain, with_graph = (
        torch.autograd.grad(function(*inputs).sum(), inputs, create_graph=keep)
        for keep in (False, True)
    )
    torch.testing.assert_close(plain, with_graph)


@pytest.mark.parametrize("hz", [-5, 0, 900, 4000, 5000, math.inf, math.nan])
@pytest.mark.parametrize("q", [0, 2, 1e12])
def test_numbers_and_mapped_tensors_are_held_to_the_range_of_the_design(hz, q):
    hz, q = torch.tensor([hz, q], dtype=X.dtype)
    b, a = allpole.design.biquad("lowpass", hz, q=q, sample_rate=8000)
    expected, lowpass = allpole.iir(X, b, a).clamp(-1, 1), partial(ours.lowpass_biquad, X, 8000)
    for y in lowpass(hz.item(), q.item()), torch.vmap(lowpass)(hz[None], q[None])[0]:
        torch.testing.assert_close(y, expected, equal_nan=True)


@pytest.mark.parametrize("hz", [0, 3, 20, 23990, 24000])
def test_rounding_to_float32_leaves_the_poles_inside_the_circle(hz, monkeypatch):
    seen = []
    monkeypatch.setattr(ours, "iir", lambda x, b, a: seen.append(a.tolist()) or x)
    for function in ours.highpass_biquad, ours.band_biquad:
        for q in 0.1, 1e9:
            function(X.float(), 48000, hz, q)
    assert [abs(a1) - 1 < a2 < 1 for a1, a2 in seen] == [True] * 4


def test_what_python_cannot_compute_is_not_finite_as_in_the_original(theirs):
    for home in ours, theirs:
        assert home.biquad(X, 1, 0, 0, 0, 0, 0).isnan().all()
        assert home.bass_biquad(X, 8000, 1e6).isnan().all()


@pytest.mark.parametrize("needs_gradient", [False, True])
def test_a_design_takes_no_arithmetic_on_tensors(needs_gradient):
    """That would take longer than filtering a short block."""
    hz = torch.tensor(900.0, requires_grad=needs_gradient)
    with torch.profiler.profile() as profile:
        ours.highpass_biquad(X, 8000, hz)
    called = {event.name for event in profile.events()}
    assert "aten::item" in called
    assert not called & {"aten::tan", "aten::mul", "aten::div"}


@pytest.mark.parametrize(
    ("arguments", "kind"),
    [((X, 8000, torch.ones(2)), RuntimeError), ((X[0, 0], 8000, 900), IndexError)],
)
def test_bad_arguments_of_a_design_raise_the_originals_kind(arguments, kind, theirs):
    with pytest.raises(kind):
        theirs.lowpass_biquad(*arguments)
    with pytest.raises(kind) as caught:
        ours.lowpass_biquad(*arguments)
    assert isinstance(caught.value, allpole.AllpoleError)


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
        (lambda x, v: ours.band_biquad(x, 8000, 900 * v[0], v[1], True), (X, B[0])),
        (lambda x: ours.deemphasis(ours.riaa_biquad(ours.deemph_biquad(x, 44100), 44100)), (X,)),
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
