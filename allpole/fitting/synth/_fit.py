"""Matches the acid synth to a recorded bass line, note by note."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import torch

from allpole._core.operands import check_count
from allpole._errors import ArgumentError, ArgumentTypeError
from allpole.fitting._effect import Monitor
from allpole.fitting._stft_loss import STFTLoss
from allpole.fitting.synth._batch import NoteBatch, group_by_length
from allpole.fitting.synth._search import ROUGH_SHARE, polish, rough_in
from allpole.fitting.synth._take import Slot, Take, make_take
from allpole.fitting.synth._verdict import judge_line, spectral_error_db
from allpole.models.synth._encoder import SynthEncoder
from allpole.models.synth._filter import unmix_biquad
from allpole.models.synth._line import CURVE_NAMES, LineNote, SynthLine, check_line_filter
from allpole.models.synth._module import AcidSynth, Patch
from allpole.models.synth._pitch import Glide, midi_to_hz

_CURVE_STEP_S = 0.005
_FIRST_KNOBS = {"phase_cycles": 0.0, "shape": 0.98, "decay": 0.3, "gain": 1.0, "drive": 0.3}
_FIRST_CURVES = {"cutoff_hz": 1000.0, "q": 1.5, "low": 1.0, "band": 0.05, "high": 0.002}
_FIRST_LEVEL_PER_RMS = 7.0
_TIED_ENVELOPE = 2.0
_MASKED_RMS = 3e-6  # White noise at this level lies under the floor of `STFTLoss`.


class PitchCorrection(NamedTuple):
    """A note that is played at another pitch than the one given."""

    start_s: float
    given_pitch: float
    midi_pitch: float


@dataclass(frozen=True)
class SynthFit:
    """A fitted line and how well it matches.

    Attributes
    ----------
    model : SynthLine
        With the recording's length, time origin and level.
    note_mss
        The `STFTLoss` of each of the model's notes, scored alone.
    corrections
        The given pitches that the recording contradicts.
    remarks
        What else was found or left out, a sentence each.
    interrupted
        Whether Ctrl-C ended the fit early. The model is then the best found so far.
    spectral_error_db
        The mean difference from the recording in third-octave bands, whatever its level.
    verdict, reason
        "close", "fair" or "poor" by that measure, and a sentence on why and what to try.
    """

    model: SynthLine
    note_mss: tuple[float, ...]
    corrections: tuple[PitchCorrection, ...]
    remarks: tuple[str, ...]
    interrupted: bool
    spectral_error_db: float | None = None
    verdict: str | None = None
    reason: str = ""

    @property
    def mss(self) -> float:
        """The mean of `note_mss`."""
        return float(np.mean(self.note_mss))


def fit_synth(
    audio: Any,
    sample_rate: float,
    notes: Iterable[Sequence[float]] | None = None,
    *,
    filter: Literal["lowpass", "biquad"] | None = None,
    steps: int = 240,
    encoder: SynthEncoder | None = None,
    progress: Callable[[float, str], None] | None = None,
) -> SynthFit:
    """Fit each note's parameters and filter curve under the multi-resolution STFT loss.

    Parameters
    ----------
    audio : array or tensor, shape (T,) or (channels, T)
        A recording of one note at a time. Channels are mixed to one.
    sample_rate : float
        In hertz.
    notes : iterable of (start_s, duration_s, midi_pitch), optional
        Such as `read_notes` returns. By default they are found in the audio.
    filter : {"lowpass", "biquad"}, optional
        The default is the low-pass. The free biquad matches more closely.
    steps : int
        Gradient steps for each note.
    encoder : SynthEncoder, optional
        Take this network's prediction for each note, with no steps at all.
    progress : callable, optional
        Called with the share of the work that is done and a few words.
    """
    check_count("steps", steps)
    if encoder is None:
        check_line_filter("lowpass" if filter is None else filter)
    else:
        _check_encoder(encoder, filter, sample_rate)
    take = make_take(audio, sample_rate, notes)
    interrupted = False
    if encoder is None:
        hop = round(_CURVE_STEP_S * sample_rate)
        synth = AcidSynth(sample_rate, filter=filter or "lowpass", hop=hop)
        search = _Search(take, synth, steps, Monitor(progress))
        try:
            with torch.inference_mode(False), torch.enable_grad():
                search.run()
        except KeyboardInterrupt:
            interrupted = True
        fitted, is_corrected = search.result()
    else:
        synth = encoder.synth
        fitted = [_predict(encoder, slot) for slot in take.slots]
        is_corrected = [slot.heard_pitch is not None for slot in take.slots]

    line = SynthLine(
        sample_rate, fitted, length=len(take.audio), filter=synth.filter, hop=synth.hop
    )
    corrections = tuple(
        PitchCorrection(note.start_s, slot.midi_pitch, note.midi_pitch)
        for slot, note, changed in zip(take.slots, fitted, is_corrected, strict=True)
        if changed
    )
    remarks = tuple(take.remarks)
    if take.hiss and encoder is None:
        below_db = -20 * np.log10(take.hiss)
        remarks += (f"Ignored hiss {below_db:.0f} dB below the peak; the MSS still counts it.",)
    played = line()
    error_db = spectral_error_db(played.numpy(), take)
    doubts = ["The fit was stopped early; let it finish."] * interrupted + take.doubts
    verdict = judge_line(error_db, doubts, synth.filter)
    return SynthFit(
        line, _score(played, take), corrections, remarks, interrupted, error_db, *verdict
    )


class _Search:
    """Roughs in every note, at both pitches where there are two, then polishes the winners."""

    def __init__(self, take: Take, synth: AcidSynth, steps: int, monitor: Monitor) -> None:
        self._synth, self._steps, self._monitor = synth, steps, monitor
        self._slots = take.slots
        # The loss has a fixed floor. So the fit works at full scale whatever the recording's level,
        # or low enough to hide its hiss, which the synth would imitate by opening its filter.
        self._scale = float(np.abs(take.audio).max()) * max(1, take.hiss / _MASKED_RMS)
        self._notes = {
            (index, is_heard): self._first_guess(slot, pitch)
            for index, slot in enumerate(take.slots)
            for is_heard, pitch in ((False, slot.midi_pitch), (True, slot.heard_pitch))
            if pitch is not None
        }
        self._losses = dict.fromkeys(self._notes, np.inf)
        self._done = 0.0

    def run(self) -> None:
        rough_steps = round(ROUGH_SHARE * self._steps)
        self._run_stage(rough_in, list(self._notes), rough_steps, "finding phases and pitches")
        self._run_stage(polish, self._winners(), self._steps - rough_steps, "shaping the filter")

    def result(self) -> tuple[list[LineNote], list[bool]]:
        """Return the best notes so far, and whether each has the heard pitch."""
        winners = self._winners()
        notes = [self._notes[key] for key in winners]
        scaled = [replace(note, level=note.level * self._scale) for note in notes]
        return scaled, [is_heard for _, is_heard in winners]

    def _winners(self) -> list[tuple[int, bool]]:
        return [
            (index, self._losses.get((index, True), np.inf) < self._losses[index, False])
            for index in range(len(self._slots))
        ]

    def _run_stage(
        self, stage: Callable[..., None], keys: list[tuple[int, bool]], steps: int, words: str
    ) -> None:
        lengths = [len(self._slots[index].audio) for index, _ in keys]
        for group in group_by_length(lengths):
            members = [keys[i] for i in group]
            targets = [self._slots[index].audio / self._scale for index, _ in members]
            batch = NoteBatch(self._synth, [self._notes[key] for key in members], targets)
            share = sum(lengths[i] for i in group) / sum(lengths) / self._steps
            batch.after_step = partial(self._advance, share, words)
            try:
                stage(batch, steps)
            finally:
                self._notes.update(zip(members, batch.notes(), strict=True))
                if stage is rough_in:
                    self._losses.update(zip(members, batch.losses.tolist(), strict=True))

    def _advance(self, share: float, words: str) -> None:
        self._done += share
        self._monitor.show(min(self._done, 1.0), words)

    def _first_guess(self, slot: Slot, midi_pitch: float) -> LineNote:
        level = _FIRST_LEVEL_PER_RMS * float(np.sqrt(np.mean((slot.audio / self._scale) ** 2)))
        curves = np.array([[_FIRST_CURVES[name]] for name in CURVE_NAMES[self._synth.filter]])
        # A tied note's envelope is still open when the next one takes over.
        slot = slot._replace(duration_s=slot.duration_s * (_TIED_ENVELOPE if slot.is_tied else 1))
        return _make_note(self._synth, slot, midi_pitch, curves, **_FIRST_KNOBS, level=level)


def _make_note(
    synth: AcidSynth, slot: Slot, midi_pitch: float, curves: np.ndarray, **knobs: float
) -> LineNote:
    start_s = slot.start / synth.sample_rate
    named = dict(zip(CURVE_NAMES[synth.filter], curves, strict=True))
    semitones, time_s, curve = slot.glide or Glide()
    knobs |= {"glide_semitones": semitones, "glide_s": time_s, "glide_curve": curve}
    return LineNote(start_s, slot.duration_s, midi_pitch, **knobs, curves=named)


def _check_encoder(encoder: Any, filter: str | None, sample_rate: float) -> None:
    if not isinstance(encoder, SynthEncoder):
        raise ArgumentTypeError(f"encoder is {type(encoder).__name__}; use SynthEncoder.load")
    synth = encoder.synth
    if check_line_filter(synth.filter) != (filter or synth.filter):
        raise ArgumentError(
            f"the encoder plays the {synth.filter}, not the {filter}; name no filter"
        )
    if synth.sample_rate != sample_rate:
        raise ArgumentError(
            f"the audio is at {sample_rate} Hz, but the encoder was trained at "
            f"{synth.sample_rate:g} Hz; resample the audio"
        )


@torch.no_grad()
def _predict(encoder: SynthEncoder, slot: Slot) -> LineNote:
    synth, midi_pitch = encoder.synth, slot.heard_pitch or slot.midi_pitch
    audio = torch.tensor(slot.audio).to(encoder.window)
    patch = encoder(audio, midi_to_hz(midi_pitch), slot.duration_s)
    curves = patch.controls.cpu().double()
    if synth.filter == "biquad":
        curves = unmix_biquad(curves, synth.sample_rate)
    knobs = {name: float(getattr(patch, name)) for name in Patch._field_defaults}
    return _make_note(synth, slot, midi_pitch, curves.T.numpy(), **knobs)


def _score(played: torch.Tensor, take: Take) -> tuple[float, ...]:
    return tuple(
        float(STFTLoss(torch.tensor(slot.audio))(played[slot.start :][: len(slot.audio)]))
        for slot in take.slots
    )
