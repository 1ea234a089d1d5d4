"""What the fits of all effects share: progress, interruption and scoring."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from threadpoolctl import threadpool_limits

import allpole
from allpole._core.extras import is_installed
from allpole._core.operands import check_count
from allpole._errors import ArgumentError
from allpole.fitting.recordings._pair import Pair, as_take, make_pair
from allpole.models._file import converted
from allpole.models._plain import PlainEffect

ProgressCallback: TypeAlias = Callable[[float, str], None]

DC_BLOCKER = ((1.0, -1.0), (-0.995,))
"""The paper's pre-filter for compressors, as `(b, a)`."""

_BLOCK_SAMPLES = 2**16
_LONGEST_OWN_DELAY_SECONDS = 0.0005
_NO_EFFECT_ESR = 1e-6  # Above the rounding of 16-bit audio at any usual level.
_POOR_FIT = 0.8


@dataclass(frozen=True)
class EffectFit:
    """A fitted effect and how well it matches.

    An ESR is `sum((output - wet)**2) / sum(wet**2)`, as a fraction. It is None where nothing,
    or only silence, was held out.

    Attributes
    ----------
    model
        The effect, for the dry recording's time origin and the wet one's level and polarity.
        It is what `allpole.models.load` would give for it.
    fitted_esr, holdout_esr
        The model's error on the fitted and on the held-out part.
    gain_fitted_esr, gain_holdout_esr
        The same for a plain gain.
    latency_samples
        How far the wet recording lay behind the dry one, at the model's sample rate.
    remarks
        What was mended in the recordings, and any doubt about the result: a sentence each.
        `notes` is another name for them.
    interrupted
        Whether Ctrl-C ended the fit early. The model is then the best found so far.
    """

    model: Any
    fitted_esr: float | None
    holdout_esr: float | None
    gain_fitted_esr: float | None
    gain_holdout_esr: float | None
    latency_samples: int
    notes: tuple[str, ...]
    interrupted: bool

    @property
    def remarks(self) -> tuple[str, ...]:
        """What was mended in the recordings, and any doubt about the result."""
        return self.notes


class Monitor:
    """Through this a search shows its progress, and leaves a model in case it is interrupted."""

    def __init__(self, progress: ProgressCallback | None = None) -> None:
        self._progress, self._done = progress, 0.0
        self.build_best: Callable[[], PlainEffect] | None = None
        self.remarks: list[str] = []  # Findings for the report, a sentence each.

    def show(self, fraction: float, stage: str) -> None:
        """Report the share of the whole fit that is done, and what is happening now."""
        self._done = max(self._done, fraction)
        if self._progress is not None:
            self._progress(self._done, stage)

    def keep(self, build: Callable[[], PlainEffect]) -> None:
        """Note how to build the best model so far. `build` runs only after an interrupt."""
        self.build_best = build


Search: TypeAlias = Callable[[Pair, Monitor], PlainEffect]
"""Finds a float64 model whose output, moved by its `offset_samples`, matches `pair.wet`."""


def check_method(form: str | None, method: str, epochs: int | None) -> None:
    """Check the options that choose between the default fit and the paper's."""
    if form not in (None, "default", "paper"):
        raise ArgumentError(f"form is {form!r}, but must be default or paper")
    if method not in ("gauss-newton", "paper", "frequency-sampling"):
        raise ArgumentError(
            f"method is {method!r}, but must be gauss-newton, paper or frequency-sampling"
        )
    if method != "gauss-newton" and form == "default":
        raise ArgumentError(f"the method {method} trains the paper's form only; leave the form out")
    if epochs is not None and method == "gauss-newton":
        raise ArgumentError("epochs is for the paper's methods; Gauss-Newton stops by itself")
    if epochs is not None:
        check_count("epochs", epochs)


def pair_from_arrays(
    dry: Any, wet: Any, sample_rate: float, wet_sample_rate: float | None, holdout: float
) -> Pair:
    """Make a pair from the arguments of a public fit function."""
    wet_rate = sample_rate if wet_sample_rate is None else wet_sample_rate
    return make_pair(as_take(dry, sample_rate, "dry"), as_take(wet, wet_rate, "wet"), holdout)


def fit_arrays(
    search: Search, *recordings: Any, progress: ProgressCallback | None, block_dc: bool = False
) -> EffectFit:
    """Fit the arguments of `pair_from_arrays`. The model is a Torch module if Torch is there."""
    fit = run_search(search, pair_from_arrays(*recordings), progress, block_dc=block_dc)
    return replace(fit, model=converted(fit.model, plain=not is_installed("torch")))


def run_search(
    search: Search, pair: Pair, progress: ProgressCallback | None, *, block_dc: bool = False
) -> EffectFit:
    """Run a search and score its model, after the paper's DC blocker if `block_dc`."""
    monitor = Monitor(progress)
    try:
        # The products are small and many. On a busy machine, each would wait for a BLAS thread.
        with threadpool_limits(1, "blas"):
            model = search(pair, monitor)
        monitor.keep(lambda: model)
        monitor.show(1, "scoring")
        return _assess(model, pair, monitor.remarks, block_dc, interrupted=False)
    except KeyboardInterrupt:
        if monitor.build_best is None:
            raise
        with _interrupts_ignored():
            return _assess(monitor.build_best(), pair, monitor.remarks, block_dc, interrupted=True)


@contextmanager
def _interrupts_ignored() -> Iterator[None]:
    """Keep an impatient second Ctrl-C from losing the model in the seconds that scoring takes."""
    previous = signal.getsignal(signal.SIGINT)
    if previous is None or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)


def _assess(
    model: PlainEffect, pair: Pair, findings: list[str], block_dc: bool, *, interrupted: bool
) -> EffectFit:
    fitted, held_out = score(pair, render(model, pair), block_dc=block_dc)
    gain_fitted, gain_held_out = score(pair, pair.gain * pair.dry, block_dc=block_dc)
    notes = [*pair.notes]
    if own_delay(pair):
        notes.append("The model keeps the latency, which is short enough to be the device's own.")
    elif pair.latency_samples:
        notes.append("The model leaves the latency out: its output lines up with its input.")
    notes += findings
    if not interrupted and fitted is not None and gain_fitted is not None:
        if gain_fitted < _NO_EFFECT_ESR:
            notes.append(
                "The wet recording is the dry one times a gain: was the effect bypassed, "
                "or the signal too quiet to move it?"
            )
        elif not fitted < _POOR_FIT * gain_fitted:
            notes.append(
                f"The {model.kind} does little better than a plain gain. Check that the dry "
                f"recording comes first and that the effect is a {model.kind}."
            )
    model.offset_samples += own_delay(pair)
    esrs = fitted, held_out, gain_fitted, gain_held_out
    return EffectFit(model, *esrs, pair.latency_samples, tuple(notes), interrupted)


def own_delay(pair: Pair) -> int:
    """Return the part of the pair's latency that a finished model has in its `offset_samples`."""
    # A few samples belong to the device's own response; more is the interface's doing.
    is_own = abs(pair.latency_samples) <= _LONGEST_OWN_DELAY_SECONDS * pair.sample_rate
    return pair.latency_samples if is_own else 0


def render(model: PlainEffect, pair: Pair) -> np.ndarray:
    """Run a model over the whole dry signal, in bounded working memory."""
    blocks = np.split(pair.dry, range(_BLOCK_SAMPLES, pair.dry.size, _BLOCK_SAMPLES))
    output, done = np.empty_like(pair.dry), 0
    for block in model._stream(blocks, pair.sample_rate):
        output[done : done + block.size] = block
        done += block.size
    return output


def score(pair: Pair, output: np.ndarray, *, block_dc: bool = False) -> list[float | None]:
    """Return the ESR of `output` on the fitted and on the held-out part."""
    state, esrs = None, []
    for first, stop in ((pair.start, pair.split), (pair.split, pair.wet.size)):
        energies = np.zeros(2)
        for start in range(first, stop, _BLOCK_SAMPLES):
            part = slice(start, min(start + _BLOCK_SAMPLES, stop))
            signals = np.stack([output[part] - pair.wet[part], pair.wet[part]])
            if block_dc:
                signals, state = allpole.iir(signals, *DC_BLOCKER, state=state, return_state=True)
            energies += (signals**2).sum(axis=1)
        is_scored = energies[1] > 0 and pair.wet[first:stop].any()
        esrs.append(float(energies[0] / energies[1]) if is_scored else None)
    return esrs
