"""The tracers that run a function on real tensors, and so could keep their values."""

import io

import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx


def through_torchscript(function, *arguments):
    saved = io.BytesIO()
    torch.jit.save(torch.jit.trace(function, arguments), saved)
    saved.seek(0)
    return torch.jit.load(saved)


def _through_fx(function, *arguments, **options):
    return make_fx(lambda *given: function(*given), **options)(*arguments)


_TRACERS = {
    "jit": through_torchscript,
    "make_fx": _through_fx,
    "pre_dispatch": lambda *given: _through_fx(*given, pre_dispatch=True),
}

each_tracer = pytest.mark.parametrize("trace", _TRACERS.values(), ids=_TRACERS)
quiet_tracing = pytest.mark.filterwarnings(
    "ignore::torch.jit.TracerWarning", "ignore:.*torch.jit.(trace|save|load)"
)
