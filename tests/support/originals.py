"""The libraries that the drop-ins replace. Where one is not installed, its tests skip."""

import importlib
import inspect
import sys
from unittest import mock

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st


def torchaudio_functional():
    """torchaudio's wheels link to CUDA. Beside a CPU build of Torch, take its Python loop."""
    try:
        return pytest.importorskip("torchaudio.functional")
    except OSError:
        for name in [name for name in sys.modules if name.partition(".")[0] == "torchaudio"]:
            del sys.modules[name]
        with mock.patch("pathlib.Path.glob", return_value=[]):
            functional = importlib.import_module("torchaudio.functional")
    # That loop overwrites its input, which autograd has saved.
    loop = functional.filtering._lfilter_core_loop
    functional.filtering._lfilter_core_loop = lambda x, *rest: loop(x.clone(), *rest)
    return functional


def described(function):
    """Each parameter's name, kind and default."""
    return [(p.name, p.kind, p.default) for p in inspect.signature(function).parameters.values()]


def for_seeds(count):
    """Run a test on `count` random generators, the same in every run."""
    quick = settings(max_examples=count, derandomize=True, database=None, deadline=None)
    return lambda test: quick(given(random=st.randoms(use_true_random=True))(test))


def uniform(random, low, high, *shape):
    generator = torch.Generator().manual_seed(random.getrandbits(32))
    return low + (high - low) * torch.rand(shape, dtype=torch.float64, generator=generator)


def assert_same_with_gradients(ours, theirs, *arguments, tolerance=1e-10, **options):
    """Compare the results, and the gradients of a fixed weighting of them in every tensor."""

    def run(function):
        given = [v.clone().requires_grad_() if torch.is_tensor(v) else v for v in arguments]
        y = function(*given, **options)
        weights = torch.arange(y.numel(), dtype=y.dtype).reshape(y.shape).cos()
        return y, *torch.autograd.grad(y, list(filter(torch.is_tensor, given)), weights)

    for result, expected in zip(run(ours), run(theirs), strict=True):
        bound = tolerance * max(expected.abs().max().item(), 1e-3)
        torch.testing.assert_close(result, expected, rtol=0, atol=bound)


def assert_traces(function, *arguments):
    """It compiles to one graph with the same gradients, and `vmap` maps over every argument."""
    torch.compiler.reset()
    compiled = torch.compile(function, fullgraph=True, backend="aot_eager")
    assert_same_with_gradients(compiled, function, *arguments)
    batches = [torch.stack([value, 0.9 * value]) for value in arguments]
    expected = torch.stack([function(*row) for row in zip(*batches, strict=True)])
    torch.testing.assert_close(torch.vmap(function)(*batches), expected)
