"""What the launch code asks of a device. No kernel runs here, and no compiler is needed."""

import numpy as np
import pytest

from allpole.protocol import Timing
from support.cuda_harness import HarnessBackend, RecordingLauncher


def _record(rows, length, order=2, hop=1):
    """Launch everything on arrays that take no memory."""
    launcher = RecordingLauncher(run=False)
    backend, timing = HarnessBackend(launcher=launcher), Timing(hop, hop > 1)
    shapes = [(length,), (-(-length // hop), order), (order,), (1,)]
    x, a, state, one = (np.broadcast_to(np.float32(0), (rows, *shape)) for shape in shapes)
    backend.forward(x, a, state, timing)
    backend.adjoint(x, a, x, state, timing, True)
    backend.fir(x, a, state[:, 1:], timing)
    backend.fir_adjoint(x, a, x, state[:, 1:], timing, True)
    backend.smooth(x, one, one, one)
    return launcher


def test_the_number_of_launches_does_not_grow_with_the_length():
    assert _record(1, 10_000).kernels == _record(1, 10_000_000).kernels


@pytest.mark.parametrize(
    ("rows", "length", "chunked"),
    [(1, 1_323_000, True), (34, 6000, True), (1, 256, False), (4096, 4096, False)],
)
def test_only_few_long_rows_are_chunked(rows, length, chunked):
    assert any(kernel.file == "scan.cu" for kernel in _record(rows, length).kernels) == chunked


def test_nothing_of_samples_by_order_is_made_at_control_rate():
    assert max(array.size for array in _record(32, 24_000, 22, 240).arrays) <= 1.05 * 32 * 24_000


def test_an_empty_batch_launches_nothing():
    assert _record(0, 10_000).kernels == []
