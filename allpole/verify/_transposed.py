"""Sections with SciPy's state, as linear systems that go on for `M` samples after the signal.

`zi[n]` joins the right side of equation `n`. The last `M` unknowns are the next `zi`: each is what
the signal and the output still add to its equation, so those unknowns do not feed each other.
"""

import numpy as np

from allpole.verify import _system
from allpole.verify._cases import Arrays, sum_to
from allpole.verify._system import System


def solve(given: Arrays, grad_y: np.ndarray, grad_state: np.ndarray) -> tuple[Arrays, Arrays]:
    """Return `y` and the final `state`, and the gradient in each argument through both."""
    y, (length, order) = given["x"], (grad_y.shape[-1], grad_state.shape[-1])
    samples, lags = np.ogrid[: length + order, 1 : given["a"].shape[-1] + 1]
    feeds = samples - lags < length
    halves, states = [], []
    for b, a, zi in zip(given["b"], given["a"], given["state"], strict=True):
        zeros = _from_silence(_padded(y, order), b, np.ones((1, 0)))
        driven = _system.output(zeros) + _padded(zi, length)
        poles = _from_silence(driven, np.ones((1, 1)), a * feeds)
        y, state = np.split(_system.output(poles), [length], axis=-1)
        halves.append((zeros, poles))
        states.append(state)
    found: list[Arrays] = []
    for (zeros, poles), seed in zip(halves[::-1], grad_state[::-1], strict=True):
        late = _system.gradients(poles, np.concatenate([grad_y, seed], axis=-1))
        early = _system.gradients(zeros, late.x)
        grad_y = early.x[..., :length]
        found.insert(0, {"b": early.b, "a": late.a * feeds, "state": late.x[..., :order]})
    gradients = {
        name: np.stack([sum_to(each[name], given[name].shape[1:]) for each in found])
        for name in found[0]
    }
    return {"y": y, "state": np.stack(states)}, gradients | {"x": grad_y}


def _padded(signal: np.ndarray, samples: int) -> np.ndarray:
    return np.concatenate([signal, np.zeros((*signal.shape[:-1], samples))], axis=-1)


def _from_silence(x: np.ndarray, b: np.ndarray, a: np.ndarray) -> System:
    b, a = (np.broadcast_to(rows, (*x.shape, rows.shape[-1])) for rows in (b, a))
    pasts = (np.zeros((*x.shape[:-1], size), x.dtype) for size in (b.shape[-1] - 1, a.shape[-1]))
    return System(x, b, a, *pasts)
