"""What the fits of all effects share: progress, interruption and scoring."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy import signal

from allpole.fitting._pair import Pair, as_take, make_pair
from allpole.models._model import Effect
from allpole.models._stream import stream

ProgressCallback: TypeAlias = Callable[[float, str], None]

DC_BLOCKER = ((1.0, -1.0), (1.0, -0.995))
"""The paper's pre-filter for compressors, as SciPy's `(b, a)`."""

_BLOCK_SAMPLES = 2**16
_LONGEST_OWN_DELAY_SECONDS = 0.0005


@dataclass(frozen=True)
class EffectFit:
    """A fitted effect and how well it matches.

    An ESR is `sum((output - wet)**2) / sum(wet**2)`, as a fraction. It is None where nothing,
    or only silence, was held out.

    Attributes
    ----------
    model
        The effect, for the dry recording's time origin and the wet one's level and polarity.
    fitted_esr, holdout_esr
        The model's error on the fitted and on the held-out part.
    gain_fitted_esr, gain_holdout_esr
        The same for a plain gain.
    latency_samples
        How far the wet recording lay behind the dry one, at the model's sample rate.
    notes
        What was mended in the recordings, a sentence each.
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


class Monitor:
    """Through this a search shows its progress, and leaves a model in case it is interrupted."""

    def __init__(self, progress: ProgressCallback | None = None) -> None:
        self._progress = progress
        self.build_best: Callable[[], Effect] | None = None

    def show(self, fraction: float, stage: str) -> None:
        """Report the share of the whole fit that is done, and what is happening now."""
        if self._progress is not None:
            self._progress(fraction, stage)

    def keep(self, build: Callable[[], Effect]) -> None:
        """Note how to build the best model so far. `build` runs only after an interrupt."""
        self.build_best = build


Search: TypeAlias = Callable[[Pair, Monitor], Effect]
"""Finds a float64 model whose output, moved by its `offset_samples`, matches `pair.wet`."""


def pair_from_arrays(
    dry: Any, wet: Any, sample_rate: float, wet_sample_rate: float | None, holdout: float
) -> Pair:
    """Make a pair from the arguments of a public fit function."""
    wet_rate = sample_rate if wet_sample_rate is None else wet_sample_rate
    return make_pair(as_take(dry, sample_rate, "dry"), as_take(wet, wet_rate, "wet"), holdout)


def run_search(
    search: Search, pair: Pair, progress: ProgressCallback | None, *, block_dc: bool = False
) -> EffectFit:
    """Run a search and score its model, after the paper's DC blocker if `block_dc`."""
    monitor = Monitor(progress)
    try:
        model, interrupted = search(pair, monitor), False
    except KeyboardInterrupt:
        if monitor.build_best is None:
            raise
        model, interrupted = monitor.build_best(), True
    fitted, held_out = score(pair, render(model, pair), block_dc=block_dc)
    gain_fitted, gain_held_out = score(pair, pair.gain * pair.dry, block_dc=block_dc)
    notes = pair.notes
    # A few samples belong to the device's own response; more is the interface's doing.
    if abs(pair.latency_samples) <= _LONGEST_OWN_DELAY_SECONDS * pair.sample_rate:
        model.offset_samples += pair.latency_samples
    else:
        notes += ("The model leaves that latency out: its output lines up with its input.",)
    return EffectFit(
        model,
        fitted,
        held_out,
        gain_fitted,
        gain_held_out,
        pair.latency_samples,
        notes,
        interrupted,
    )


def render(model: Effect, pair: Pair) -> np.ndarray:
    """Run a model over the whole dry signal, in bounded working memory."""
    blocks = np.split(pair.dry, range(_BLOCK_SAMPLES, pair.dry.size, _BLOCK_SAMPLES))
    return np.concatenate(list(stream(model, blocks, pair.sample_rate)))


def score(
    pair: Pair, output: np.ndarray, *, block_dc: bool = False
) -> tuple[float | None, float | None]:
    """Return the ESR of `output` on the fitted and on the held-out part."""
    error, target = (output - pair.wet)[pair.start :], pair.wet[pair.start :]
    if block_dc:
        error, target = (signal.lfilter(*DC_BLOCKER, x) for x in (error, target))

    def esr(part: slice) -> float | None:
        if not pair.wet[pair.start :][part].any():
            return None
        return float(error[part] @ error[part] / (target[part] @ target[part]))

    split = pair.split - pair.start
    return esr(slice(split)), esr(slice(split, None))
