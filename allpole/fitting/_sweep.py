"""The demo: a resonant low-pass sweep, recovered from its input and output with NumPy alone.

The filter is `y[n] = g * x[n] - a1 * y[n-1] - a2 * y[n-2]`, with `g = 1 + a1 + a2` for unit gain
at 0 Hz. Signals are `(channels, T)`, and the channels share one sweep.
"""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize
from threadpoolctl import threadpool_limits

import allpole

_TARGET_ESR = 1e-6

_LOWEST_DESIGN_RATE_HZ = 16_000  # At lower rates the sweep shrinks with the rate, so that it fits.
_FRAME_S = 0.02
_START_HZ = 1000
_APPROACH_STEPS = 15
_NEAR_ESR = 0.1
_DESCENT_STEPS = 60
_LARGEST_CHANGE = 0.4  # Of a logarithm, in one step of the approach.
_DAMPING = 1e-3
_INAUDIBLE = 1e-7  # Of the mean curvature: such a frame says nothing about the filter.
_LOG_LIMITS = np.log([[1e-4, 0.5], [3.0, 50.0]])


class Sweep(NamedTuple):
    """The natural logarithms of a resonance's frequency, in radians per sample, and of its Q.

    `logs` is `(rows, 2)`, with a row every `hop` samples.
    """

    logs: np.ndarray
    hop: int

    def times_s(self, sample_rate: int) -> np.ndarray:
        return np.arange(len(self.logs)) * self.hop / sample_rate

    def frequencies_hz(self, sample_rate: int) -> np.ndarray:
        return np.exp(self.logs[:, 0]) * sample_rate / (2 * np.pi)

    def coefficients(self) -> tuple[np.ndarray, np.ndarray]:
        """Return `a` as `(rows, 2)`, and its derivatives in the logarithms as `(rows, 2, 2)`."""
        angle, q = np.exp(self.logs.T)
        decay = angle / (2 * q)
        radius = np.exp(-decay)
        a = np.stack([-2 * radius * np.cos(angle), radius**2], axis=-1)
        in_q = decay[:, None] * a * [1, 2]
        in_angle = -in_q
        in_angle[:, 0] += 2 * radius * angle * np.sin(angle)
        return a, np.stack([in_angle, in_q], axis=-1)

    def apply(self, x: np.ndarray) -> np.ndarray:
        a, _ = self.coefficients()
        return allpole.forward(self.gain(x.shape[-1]) * x, a, hop=self.hop)

    def gain(self, length: int) -> np.ndarray:
        rows = 1 + self.coefficients()[0].sum(axis=-1)
        ramp = np.arange(self.hop) / self.hop
        return (rows[:-1, None] + np.diff(rows)[:, None] * ramp).ravel()[:length]


class Recovery(NamedTuple):
    """`errors` is the error-to-signal ratio at the start and after each step.

    `heard` marks the rows of the sweep that the recording has anything to say about.
    `samples_per_second` is the speed of one `forward` and one `adjoint`.
    """

    sweep: Sweep
    output: np.ndarray
    errors: list[float]
    heard: np.ndarray
    samples_per_second: float


def synthesise(sample_rate: int, duration_s: float) -> np.ndarray:
    """Return a plucked sawtooth bass line, whose many harmonics make a sweep easy to hear."""
    times_s = np.arange(round(duration_s * sample_rate)) / sample_rate
    note, age_s = np.divmod(times_s, 0.25)
    semitones = np.array([0, 0, 12, 0, 7, 10, 3, 5])[note.astype(int) % 8]
    pitch_hz = 110 * 2 ** (semitones / 12)
    phase = 2 * np.pi * pitch_hz * age_s
    saw = sum(np.sin(k * phase) / k * (k * pitch_hz < sample_rate / 2) for k in range(1, 64))
    envelope = np.exp(-4 * age_s) * np.minimum(1, np.minimum(age_s, 0.25 - age_s) / 0.005)
    return (0.2 * saw * envelope)[None]


def hidden_sweep(length: int, sample_rate: int) -> Sweep:
    """Return the sweep to be found: 300 to 3,000 Hz, with a Q of 3 to 8.

    Its rows are much closer than those of the fit, which therefore cannot simply equal it.
    """
    rate = max(sample_rate, _LOWEST_DESIGN_RATE_HZ)
    hop = round(rate * _FRAME_S / 16)
    cycles = 2 * np.pi * np.arange(_row_count(length, hop)) * hop / rate
    height = 0.5 - 0.4 * np.cos(cycles / 2.6) + 0.1 * np.sin(cycles / 1.1)
    angle = 2 * np.pi * 300 * 10**height / rate
    q = 5.5 + 2.5 * np.sin(cycles / 3.7)
    return Sweep(np.log(np.stack([angle, q], axis=-1)), hop)


def recover(
    x: np.ndarray,
    target: np.ndarray,
    sample_rate: int,
    on_step: Callable[[float], None] = lambda error: None,
) -> Recovery:
    """Find the sweep that turns `x` into `target`, starting from a fixed, gentle low-pass.

    `target` is not silent. `on_step` receives each error-to-signal ratio.
    """
    rate = max(sample_rate, _LOWEST_DESIGN_RATE_HZ)
    hop = round(rate * _FRAME_S)
    start = np.log([2 * np.pi * _START_HZ / rate, 1.0])
    search = _Search(x, target, on_step)
    with threadpool_limits(1, "blas"):  # On a busy machine, small products wait for their threads.
        sweep = search.approach(Sweep(np.tile(start, (_row_count(x.shape[-1], hop), 1)), hop))
        curvature, heard = search.curvature(sweep)
        sweep = search.descend(sweep, curvature)
    speed = x.size / float(np.median(search.seconds))
    return Recovery(sweep, sweep.apply(x), search.errors, heard, speed)


class _Search:
    def __init__(self, x: np.ndarray, target: np.ndarray, on_step: Callable[[float], None]) -> None:
        # With a target of unit energy, the squared error is the error-to-signal ratio.
        peak = abs(target).max()
        norm = peak * np.linalg.norm(target / peak)
        self._x, self._target, self._on_step = x / norm, target / norm, on_step
        self.errors: list[float] = []
        self.seconds: list[float] = []

    def approach(self, sweep: Sweep) -> Sweep:
        """Come near the resonance by Steiglitz and McBride's iteration.

        The error has false minima where the filter sits on the wrong partial. With the target in
        place of the past outputs, each step solves a convex problem, which has none.
        """
        for _ in range(_APPROACH_STEPS):
            error, gradient = self.evaluate(sweep, past_outputs=self._target)
            self._note(error)
            curvature, heard = self.curvature(sweep)
            step = np.linalg.solve(curvature, gradient[..., None])[..., 0]
            excess = np.maximum(1, abs(step).max(axis=-1, keepdims=True) / _LARGEST_CHANGE)
            sweep = Sweep(np.clip(sweep.logs - step / excess, *_LOG_LIMITS), sweep.hop)
            if error < _NEAR_ESR and (excess[heard] == 1).all():
                break
        return sweep

    def descend(self, start: Sweep, curvature: np.ndarray) -> Sweep:
        """Follow the exact gradient with L-BFGS, in units that give each row the same curvature."""
        units = np.linalg.cholesky(np.linalg.inv(curvature))
        # L-BFGS makes its first step one unit long, so that should be about the way left to go.
        first_error = max(self.evaluate(start)[0], _TARGET_ESR)
        units *= np.sqrt(first_error)

        def moved(offset: np.ndarray) -> Sweep:
            logs = start.logs + np.einsum("kpq,kq->kp", units, offset.reshape(-1, 2))
            return Sweep(np.clip(logs, *_LOG_LIMITS), start.hop)

        def objective(offset: np.ndarray) -> tuple[float, np.ndarray]:
            error, gradient = self.evaluate(moved(offset))
            return error / first_error, np.einsum(
                "kpq,kp->kq", units, gradient
            ).ravel() / first_error

        def after_step(intermediate_result: scipy.optimize.OptimizeResult) -> None:
            self._note(intermediate_result.fun * first_error)
            if self.errors[-1] < _TARGET_ESR:
                raise StopIteration

        result = scipy.optimize.minimize(
            objective,
            np.zeros(start.logs.size),
            jac=True,
            method="L-BFGS-B",
            callback=after_step,
            options={"maxiter": _DESCENT_STEPS, "ftol": 1e-4},
        )
        if not result.nit:
            self._note(result.fun * first_error)
        return moved(result.x)

    def evaluate(
        self, sweep: Sweep, past_outputs: np.ndarray | None = None
    ) -> tuple[float, np.ndarray]:
        """Return the error, and its gradient in the sweep's logarithms."""
        a, jacobian = sweep.coefficients()
        drive = sweep.gain(self._x.shape[-1]) * self._x
        started_s = time.perf_counter()
        y = allpole.forward(drive, a, hop=sweep.hop)
        residual = y - self._target
        half = allpole.adjoint(
            residual, a, y if past_outputs is None else past_outputs, hop=sweep.hop
        )
        self.seconds.append(time.perf_counter() - started_s)
        grad_a = 2 * (half.a + _row_sums(half.x, self._x, sweep)[:, None])
        return float(np.vdot(residual, residual)), np.einsum("ki,kip->kp", grad_a, jacobian)

    def curvature(self, sweep: Sweep) -> tuple[np.ndarray, np.ndarray]:
        """Estimate the error's `(2, 2)` Hessian in each row, and say which rows have any.

        Dividing by it lets quiet passages learn as fast as loud ones.
        """
        a, jacobian = sweep.coefficients()
        past = np.pad(self._target, ((0, 0), (2, 0)))
        # How the output answers a change of a1, or of a2, in every row at once; g follows both.
        answers = [
            allpole.forward(self._x - delayed, a, hop=sweep.hop)
            for delayed in (past[:, 1:-1], past[:, :-2])
        ]
        sums = np.array([[_row_sums(u, v, sweep) for u in answers] for v in answers])
        hessian = 2 * np.einsum("kip,ijk,kjq->kpq", jacobian, sums, jacobian)
        size = abs(np.trace(hessian, axis1=1, axis2=2))
        floor = _INAUDIBLE * size.mean()
        return hessian + (_DAMPING * size + floor)[:, None, None] * np.eye(2), size > 100 * floor

    def _note(self, error: float) -> None:
        self.errors.append(float(error))
        self._on_step(error)


def _row_sums(left: np.ndarray, right: np.ndarray, sweep: Sweep) -> np.ndarray:
    """Sum a product around each row, with the weights that interpolation gives that row."""
    frames = np.zeros((len(sweep.logs) - 1, sweep.hop))
    np.einsum("ct,ct->t", left, right, out=frames.reshape(-1)[: left.shape[-1]])
    ramp = np.arange(sweep.hop) / sweep.hop
    return np.r_[frames @ (1 - ramp), 0] + np.r_[0, frames @ ramp]


def _row_count(length: int, hop: int) -> int:
    return -(-length // hop) + 1
