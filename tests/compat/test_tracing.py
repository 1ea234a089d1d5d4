"""A traced drop-in records what it computes, and not the values that it met."""

from functools import partial

import pytest
import torch
from scipy import signal

from allpole import compat
from allpole.compat import torchaudio, torchcomp
from support.tracers import each_tracer, quiet_tracing

pytestmark = quiet_tracing


def joined(parts):
    return torch.cat([part.flatten() for part in parts])


def arguments(seed):
    """Audio, a filter's `b` and `a`, sections, and a value from 0 to 1 for each row."""
    random = torch.Generator().manual_seed(seed)
    x, c = torch.randn(2, 50, generator=random), torch.rand(2, generator=random) / 2 + 0.1
    cutoff = 0.2 + 0.1 * seed
    # An odd order has a first-order section, which shortens the default padding.
    filters = *signal.butter(2, cutoff), signal.butter(4 - seed, cutoff, output="sos")
    return x.double(), *map(torch.tensor, filters), c.double()


def designed(name, x, b, a, sos, c):
    if name in ("deemph_biquad", "riaa_biquad"):
        return getattr(torchaudio, name)(x, 44100)
    settings = (1000 * c[0], 6 * c[1]) if name == "equalizer_biquad" else (10 * c[0],)
    return getattr(torchaudio, name)(x, 8000, *settings)


CALLS = {
    "sample_wise_lpc": lambda x, b, a, sos, c: joined(
        compat.sample_wise_lpc(x, a[1:].expand(2, 50, 2), x[:, :2], True)
    ),
    "linear_recurrence": lambda x, b, a, sos, c: compat.linear_recurrence(x.sin(), x, c),
    "lfilter": lambda x, b, a, sos, c: compat.lfilter(b, a, x),
    "lfilter with zi": lambda x, b, a, sos, c: joined(compat.lfilter(b, a[:2], x, zi=x[:, :2])),
    "sosfilt": lambda x, b, a, sos, c: compat.sosfilt(sos, x),
    "sosfilt with zi": lambda x, b, a, sos, c: joined(
        compat.sosfilt(sos, x, zi=x[:, :4].reshape(2, 2, 2))
    ),
    "filtfilt": lambda x, b, a, sos, c: compat.filtfilt(b, a, x),
    "fir filtfilt": lambda x, b, a, sos, c: compat.filtfilt(b, 1, x.T, axis=0, padtype="even"),
    "gust": lambda x, b, a, sos, c: compat.filtfilt(b, a, x, method="gust"),
    "short gust": lambda x, b, a, sos, c: compat.filtfilt(b, a, x, method="gust", irlen=20),
    "sosfiltfilt": lambda x, b, a, sos, c: compat.sosfiltfilt(sos, x),
    "padded sosfiltfilt": lambda x, b, a, sos, c: compat.sosfiltfilt(sos, x, padlen=5),
    "torchaudio lfilter": lambda x, b, a, sos, c: torchaudio.lfilter(4 * x, a, b),
    "torchaudio bank": lambda x, b, a, sos, c: torchaudio.lfilter(x, sos[:, 3:], sos[:, :3]),
    "torchaudio filtfilt": lambda x, b, a, sos, c: torchaudio.filtfilt(x, a, b),
    "deemphasis": lambda x, b, a, sos, c: torchaudio.deemphasis(x, c[0]),
    "biquad": lambda x, b, a, sos, c: torchaudio.biquad(x, *b.unbind(), *a.unbind()),
    **{name: partial(designed, name) for name in torchaudio.__all__ if name.endswith("_biquad")},
    "avg": lambda x, b, a, sos, c: torchcomp.avg(x, c),
    "compressor_core": lambda x, b, a, sos, c: torchcomp.compressor_core(x, c, c, c / 2),
    "compexp_gain": lambda x, b, a, sos, c: torchcomp.compexp_gain(
        x.abs(), -20 * c, 4, -30, c, c, c / 2
    ),
    "limiter_gain": lambda x, b, a, sos, c: torchcomp.limiter_gain(x, -20 * c, c, c / 2),
    "times": lambda x, b, a, sos, c: torchcomp.ms2coef(c, 8000) + torchcomp.coef2ms(c, 8000),
    "levels": lambda x, b, a, sos, c: torchcomp.amp2db(c) + torchcomp.db2amp(c),
}


@pytest.mark.slow
@each_tracer
@pytest.mark.parametrize("name", CALLS)
def test_a_traced_drop_in_is_right_on_other_input(name, trace):
    def call(x, b, a, sos, c):
        return CALLS[name](x, b, a, sos, c)

    traced = trace(call, *(tensor.requires_grad_() for tensor in arguments(0)))
    torch.testing.assert_close(traced(*arguments(1)), call(*arguments(1)))
