"""What is built on the filters leaves a caller's tensors free: `Tensor.numpy()` would pin them."""

from dataclasses import replace

import pytest
import torch

import allpole
from allpole import compat, design, fitting
from allpole.compat import torchaudio, torchcomp
from allpole.fitting.recordings._take import as_take
from allpole.models import Compressor, PaperPhaser, Phaser, SynthEncoder, save
from support.synth_lines import RATE as LINE_RATE
from support.synth_lines import known_line
from support.torch_models import MODELS, RATE, Player, noise


def is_free(tensor):
    return tensor.untyped_storage().resizable()


def play_curve(q):
    line = known_line()
    line.notes = [replace(line.notes[0], curves=line.notes[0].curves | {"q": q})]
    return line(), line.settings()


X, B, A = noise(0, 1500).tolist(), [0.3, 0.2, 0.1], [1, -0.5, 0.1]
SOS, ROWS = [B + A], [0.2, 0.4]
CALLS = {
    "stability": (allpole.stability, [A[1:]]),
    "frequency_sampling": (allpole.frequency_sampling, [X, B, A[1:]]),
    "design.biquad": (lambda f, q: design.biquad("lowpass", f, q=q, sample_rate=1), [ROWS, ROWS]),
    "design.cascade": (lambda b, a: design.cascade([(b, a), (b, a)]), [B, A[1:]]),
    "design.stable_coefficients": (design.stable_coefficients, [B]),
    "design.direct_to_reflection": (design.direct_to_reflection, [A[1:]]),
    "design.time_to_coefficient": (lambda t: design.time_to_coefficient(t, sample_rate=9), [B]),
    "sample_wise_lpc": (compat.sample_wise_lpc, [X, A[1:], [ROWS, ROWS]]),
    "lfilter": (lambda b, a, x, zi: compat.lfilter(b, a, x, zi=zi), [B, A, X, [ROWS, ROWS]]),
    "sosfilt": (compat.sosfilt, [SOS, X]),
    "filtfilt": (compat.filtfilt, [B, A, X]),
    "gust": (lambda *given: compat.filtfilt(*given, method="gust"), [B, A, X]),
    "sosfiltfilt": (compat.sosfiltfilt, [SOS, X]),
    "torchaudio.lfilter": (torchaudio.lfilter, [X, A, B]),
    "torchcomp.avg": (torchcomp.avg, [X, ROWS]),
    "torchcomp.compexp_gain": (
        lambda x, c: torchcomp.compexp_gain(x.abs_(), -20, 4, -60, c, c, c),
        [X, ROWS],
    ),
    "esr": (fitting.esr, [X, X]),
    "STFTLoss": (lambda target, x: fitting.STFTLoss(target)(x), [X, X]),
    "the effect fits' recordings": (lambda x: as_take(x, RATE, "dry"), [X]),
    "train_paper_compressor": (
        lambda *xs: fitting.train_paper_compressor(Compressor(RATE), *xs, epochs=1),
        [X, X],
    ),
    "train_paper_phaser": (
        lambda *xs: fitting.train_paper_phaser(PaperPhaser(RATE), *xs, epochs=1),
        [X, X],
    ),
    "a compressor's setting": (lambda taps: Compressor(RATE, taps=taps), [B]),
    "a phaser's setting": (lambda gains: Phaser(RATE, shelf_gain=gains), [ROWS]),
    "a line's curve": (play_curve, [[2.0, 3.0]]),
}

each_type = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


@pytest.fixture(autouse=True)
def _no_kernel_to_compile():
    with allpole.use_backend("numpy"):
        yield


@each_type
@pytest.mark.parametrize("name", CALLS)
def test_arguments_can_be_resized_afterwards(name, dtype):
    function, values = CALLS[name]
    tensors = [torch.tensor(value, dtype=dtype) for value in values]
    function(*tensors)
    for tensor in tensors:
        tensor.resize_(10_000)


@each_type
@pytest.mark.parametrize("function", [fitting.find_notes, fitting.cut_notes])
def test_a_recording_of_notes_can_be_resized_afterwards(function, dtype):
    audio = known_line()()[: LINE_RATE // 4].to(dtype, copy=True)
    function(audio, LINE_RATE)
    audio.resize_(100_000)


def test_a_take_does_not_share_the_callers_memory():
    audio = noise(0).double()
    take = as_take(audio, RATE, "dry")
    audio.zero_()
    assert take.samples.all()


@pytest.mark.parametrize("name", MODELS)
def test_a_models_input_and_parameters_stay_free(name, tmp_path):
    model, x = MODELS[name](), noise(0)
    Player(model)(x.requires_grad_()).sum().backward()
    model.settings()
    if hasattr(model, "render"):
        model.render(x)
        model.render(noise(1).numpy())
        if name != "compressor by rows":  # A file holds one value of each setting.
            save(model, tmp_path / "model.json")
    if isinstance(model, SynthEncoder):
        model.save(tmp_path / "encoder.pt")
    assert all(map(is_free, [x, *model.parameters(), *model.buffers()]))
