"""The compressor as a Torch module."""

import copy
import math

import numpy as np
import pytest
import torch
from scipy import signal
from torch.func import functional_call

import allpole
from allpole.models import Compressor
from support.compressor_takes import FF_A, FF_B, FF_C, FURTHER, RATE, compress, esr, plucks

EQUAL_TIMES = {name: value for name, value in FF_B.items() if name != "release_ms"}
FORMS = {"default": FF_A | FURTHER, "paper": FF_A, "frequency-sampling": EQUAL_TIMES}
# Rounding, summed over the thousands of samples that the slowest filter remembers.
TOLERANCE = {torch.float64: 1e-12, torch.float32: 5e-4}


def model_of(form="default", dtype=torch.float64, **changes):
    return Compressor(RATE, form=form, dtype=dtype, **FORMS[form] | changes)


def gradients(model, loss):
    return torch.cat([g.flatten() for g in torch.autograd.grad(loss, list(model.parameters()))])


@pytest.fixture
def x():
    return torch.tensor(plucks(0.6))


@pytest.mark.parametrize("dtype", TOLERANCE)
@pytest.mark.parametrize("settings", [FF_A, FF_B, FF_C, FF_A | FURTHER | {"makeup_db": 4}])
def test_output_follows_the_equations(x, settings, dtype):
    form = "default" if "taps" in settings else "paper"
    y = Compressor(RATE, form=form, dtype=dtype, **settings)(x.to(dtype))
    assert y.dtype == dtype
    np.testing.assert_allclose(y.detach(), compress(x.numpy(), settings), atol=TOLERANCE[dtype])


def test_default_form_starts_as_the_paper_form(x):
    default = Compressor(RATE, dtype=torch.float64, **FF_A)
    torch.testing.assert_close(default(x), model_of("paper")(x), rtol=0, atol=1e-12)


def test_frequency_sampling_is_the_paper_form_with_equal_times(x):
    y = model_of("frequency-sampling")(x)
    np.testing.assert_allclose(y.detach(), compress(x.numpy(), FF_B), atol=1e-12)


def test_a_steady_level_settles_on_the_static_curve():
    model = model_of("paper", makeup_db=6, inverted=True)
    x = torch.full((RATE,), 10 ** (-8 / 20), dtype=torch.float64)  # 12 dB over, at 3:1.
    assert model.gain_db(x)[-1].item() == pytest.approx(-8)
    assert model(x)[-1].item() == pytest.approx(-(10 ** (-10 / 20)))
    model.ratio = math.inf
    assert model.gain_db(x)[-1].item() == pytest.approx(-12)


@pytest.mark.parametrize("form", ["default", "paper"])
def test_any_blocks_give_the_output_and_gradients_of_one_call(x, form):
    model, x = model_of(form, makeup_db=3), torch.stack([x, x.flip(0)])
    state, blocks = None, []
    for block in x.tensor_split([0, 1, 2, 2, 5, 700, 701, 3000], dim=-1):
        y, state = model(block, state=state, return_state=True)
        blocks.append(y)
    streamed, whole = torch.cat(blocks, -1), model(x)
    torch.testing.assert_close(streamed, whole, rtol=0, atol=1e-12)
    torch.testing.assert_close(*(gradients(model, y.square().sum()) for y in (streamed, whole)))


def test_a_setting_can_change_between_blocks(x):
    model = model_of("paper")
    _, state = model(x[:1000], return_state=True)
    before = model(x[1000:], state=state)
    model.makeup_db = 20
    torch.testing.assert_close(model(x[1000:], state=state), 10 * before)


@pytest.mark.parametrize("dtype", TOLERANCE)
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("padded", [False, True])
def test_silence_gives_finite_output_and_gradients(x, form, dtype, padded):
    silence = torch.zeros(RATE)  # Long enough for the detector to underflow.
    x = (torch.cat([silence, x, silence]) if padded else silence).to(dtype).requires_grad_()
    model = model_of(form, dtype)
    y = model(x)
    assert y.isfinite().all()
    assert not y[:RATE].any()
    for gradient in torch.autograd.grad(y.sum(), [x, *model.parameters()]):
        assert gradient.isfinite().all()


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_gradients_match_finite_differences(x, form):
    model = model_of(form)
    names, values = zip(*model.named_parameters(), strict=True)

    def run(x, *values):
        return functional_call(model, dict(zip(names, values, strict=True)), x)

    inputs = (x[1:60] * 3).requires_grad_(), *values
    assert torch.autograd.gradcheck(run, inputs, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(run, inputs, fast_mode=True)


def test_every_setting_learns_from_its_starting_value(x):
    model = Compressor(RATE, threshold_db=-20, dtype=torch.float64)
    target = torch.tensor(compress(x.numpy(), FF_A | FURTHER))
    optimiser, before = torch.optim.Adam(model.parameters(), lr=0.03), model.settings()
    losses = []
    for _ in range(30):
        optimiser.zero_grad()
        losses.append((model(x) - target).square().sum())
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < losses[0] / 2
    assert [name for name, value in model.settings().items() if value == before[name]] == []


@pytest.mark.parametrize("raw", [-1e4, 1e4])
def test_any_raw_value_gives_settings_in_range(x, raw):
    model = model_of(dtype=torch.float32)
    with torch.no_grad():
        for name in model.raw.keys() - {"taps", "makeup_db", "shelf_db"}:
            model.raw[name].fill_(raw)
    Compressor(RATE, **model.settings())  # Raises on a setting out of range.
    y = model(x.float())
    assert y.isfinite().all()
    assert gradients(model, y.sum()).isfinite().all()


@pytest.mark.slow
def test_each_row_may_have_its_own_settings(x):
    ratios, taps = [2.0, 8.0], [[1.0, 0.0], [0.5, 0.5]]
    model, rows = model_of(ratio=ratios, taps=taps), torch.stack([x, 2 * x]).expand(3, 2, -1)
    y = model(rows)
    for row in range(2):
        alone = model_of(ratio=ratios[row], taps=taps[row])
        torch.testing.assert_close(y[2, row], alone(rows[2, row]))
    assert torch.autograd.grad(y.sum(), model.raw["ratio"])[0].shape == (2,)


def test_a_network_can_supply_the_settings(x):
    model, thresholds = model_of(), torch.tensor([-30.0, -20.0], requires_grad=True)
    y = functional_call(model, {"raw.threshold_db": thresholds}, x.expand(2, -1))
    torch.testing.assert_close(y[1], model(x))
    assert (torch.autograd.grad(y.square().sum(), thresholds)[0] > 0).all()


def test_vmap_equals_a_batch(x):
    model, rows = model_of(), torch.stack([x, 2 * x])
    torch.testing.assert_close(torch.vmap(model)(rows), model(rows))


@pytest.mark.slow
def test_it_traces_as_one_graph(x):
    model = model_of()
    compiled = torch.compile(model, fullgraph=True, backend="eager")
    torch.testing.assert_close(compiled(x), model(x))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("shape", [(0,), (2, 0), (0, 5)])
def test_empty_audio(form, shape):
    y = model_of(form)(torch.zeros(shape))
    assert y.shape == shape
    y.sum().backward()


def test_settings_read_back_and_survive_a_state_dict(x):
    model = model_of(inverted=True)
    model.offset_samples = -2
    for name, value in FORMS["default"].items():
        assert model.settings()[name] == pytest.approx(value)
    other = Compressor(RATE, dtype=torch.float64, taps=[1, 0, 0])
    other.load_state_dict(copy.deepcopy(model).state_dict())
    assert torch.equal(other.render(x), model.render(x))


@pytest.mark.slow
@pytest.mark.parametrize(("up", "down"), [(6, 1), (3, 2), (3, 4)])
@pytest.mark.parametrize("offset", [0, -3, 1])
def test_another_sample_rate_sounds_the_same(up, down, offset):
    model = model_of(taps=[0.05, 0.1, 0.9, -0.05])
    model.offset_samples = offset
    x = signal.lfilter(*signal.butter(6, 0.3), plucks())
    wanted = signal.resample_poly(model.render(torch.tensor(x)).detach(), up, down)
    y = model.render(torch.tensor(signal.resample_poly(x, up, down)), sample_rate=RATE * up / down)
    # The gain's timing is only kept to a sample. Ignoring the rate gives ten times this or more.
    assert esr(y.detach(), wanted) < 2e-4


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Compressor(0), "sample_rate is 0"),
        (lambda: Compressor(RATE, form="optical"), "form is 'optical'"),
        (lambda: Compressor(RATE, hold_ms=6), "hold_ms is not a setting"),
        (lambda: Compressor(RATE, form="paper", taps=[1]), "taps is not a setting"),
        (lambda: Compressor(RATE, ratio=0.5), "ratio is 0.5, .* at least 1"),
        (lambda: Compressor(RATE, attack_ms=-1), "attack_ms is -1"),
        (lambda: Compressor(RATE, threshold_db=math.nan), "threshold_db is nan"),
        (lambda: Compressor(RATE, ratio="4:1"), "ratio is '4:1'"),
        (lambda: Compressor(RATE, ratio=torch.ones(1).requires_grad_()), "functional_call"),
        (lambda: setattr(model_of("paper"), "slow_mix", 0.5), "slow_mix is not a setting"),
        (lambda: model_of(taps=[])(torch.zeros(4)), "taps has the shape"),
        (lambda: model_of(ratio=[2, 3])(torch.zeros(3, 4)), r"ratio has the batch axes \(2,\)"),
        (lambda: model_of()(np.zeros(4)), "x is ndarray"),
        (lambda: model_of()(torch.zeros(4, dtype=torch.int16)), "x is torch.int16"),
        (lambda: model_of()(torch.zeros(4), state=torch.zeros(1)), "state is Tensor"),
        (lambda: model_of("frequency-sampling")(torch.zeros(4), state=()), "cannot stream"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(allpole.AllpoleError, match=message):
        call()
