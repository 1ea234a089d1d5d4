"""Trains the encoder through the synth, on the spectral distance between a note and its copy."""

import copy
import hashlib
import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from allpole._core.operands import check_count
from allpole._errors import ArgumentError, ArgumentTypeError, FileError
from allpole._io.files import StrPath, check_output
from allpole.fitting._stft_loss import STFTLoss
from allpole.fitting.encoder._notes import NoteSet, generate_notes, transpose_notes
from allpole.fitting.encoder._processes import Team, join_team
from allpole.models.synth._encoder import SynthEncoder, read_encoder_file, write_encoder_file

_WARM_UP_STEPS = 20
_LARGEST_GRADIENT_NORM = 1.0
# The paper trains on about this many notes. With fewer, generated ones fill part of each batch.
_ENOUGH_NOTES = 200
_LARGEST_GENERATED_SHARE = 0.25
_WIDEST_SPREAD_SEMITONES = 12
_VALIDATION_PHASES = 4


@dataclass(frozen=True)
class EncoderTraining:
    """How a training run went.

    Attributes
    ----------
    validation_mss
        The mean loss of the validation notes at each step where it was taken, from step 0. The
        notes are scaled together to a peak of 1.
    training_notes, validation_notes
        How the given notes were divided. With none held out, the training notes are scored.
    generated_share
        The share of each batch that the synth made up.
    processes
        How many shared the work.
    """

    validation_mss: dict[int, float]
    training_notes: int
    validation_notes: int
    generated_share: float
    processes: int

    @property
    def best_step(self) -> int:
        """The step whose weights were kept."""
        return min(self.validation_mss, key=self.validation_mss.__getitem__)


def train_encoder(
    encoder: SynthEncoder,
    notes: NoteSet,
    *,
    steps: int = 1000,
    batch_size: int = 8,
    learning_rate: float = 3e-3,
    holdout: float = 0.2,
    generated_share: float | None = None,
    spread_semitones: float = 0.0,
    validate_every: int = 50,
    checkpoint: StrPath | None = None,
    resume: bool = False,
    seed: int = 0,
    progress: Callable[[float, str], None] | None = None,
) -> EncoderTraining:
    """Train an encoder with AdamW, and leave it with the weights that validated best.

    Under `torchrun`, call this in every process with the same arguments: they divide each batch.

    Parameters
    ----------
    encoder : SynthEncoder
        Trained in place, on the device where it is.
    notes : NoteSet
        From `cut_notes`, at the synth's sample rate.
    steps : int
        In all, counting those before a resumed checkpoint.
    batch_size : int
        Notes in each step, over all processes.
    learning_rate : float
        The peak of a cosine schedule.
    holdout : float
        The share of the notes that is kept for validation.
    generated_share : float, optional
        The share of each batch that the synth makes up. By default it falls from a quarter to
        none as the training notes near 200.
    spread_semitones : float
        Each note of a batch is resampled up or down by a random interval of at most this, which
        may be up to 12. It helps when notes are few.
    validate_every : int
        Steps between validations. Each writes the checkpoint.
    checkpoint : path, optional
        Holds the best weights, for `SynthEncoder.load`, and all that is needed to resume.
    resume : bool
        Continue from `checkpoint` if it exists. Otherwise it must not exist.
    seed : int
        Sets the split, the batches, the phases, the intervals and the generated notes.
    progress : callable, optional
        Called after each step with the share that is done and a few words.
    """
    _check_inputs(encoder, notes)
    counts = {"steps": steps, "batch_size": batch_size, "validate_every": validate_every}
    for name, count in counts.items():
        check_count(name, count)
    check_count("seed", seed, least=0)
    if not 0 < learning_rate < math.inf:
        raise ArgumentError(f"learning_rate is {learning_rate}, but must be above 0")
    training, validation = _split(notes, holdout, seed)
    if generated_share is None:
        generated_share = _LARGEST_GENERATED_SHARE * max(0, 1 - len(training.audio) / _ENOUGH_NOTES)
    if not 0 <= generated_share <= 1:
        raise ArgumentError(f"generated_share is {generated_share}, but must be from 0 to 1")
    if not 0 <= spread_semitones <= _WIDEST_SPREAD_SEMITONES:
        raise ArgumentError(
            f"spread_semitones is {spread_semitones}, but must be from 0 to "
            f"{_WIDEST_SPREAD_SEMITONES}"
        )
    if resume and checkpoint is None:
        raise ArgumentError("resume needs a checkpoint to resume from; pass its path")

    with join_team() as team:
        run = _Run(encoder, team, _fingerprint(training, validation))
        if checkpoint is not None and os.path.exists(check_output(checkpoint)):
            if not resume:
                raise FileError(f"{checkpoint} exists; resume it, remove it or choose another name")
            run.restore(checkpoint)
        team.follow_first(list(encoder.parameters()))
        scored = validation if len(validation.audio) else training
        if not run.history:
            run.validate(0, scored, batch_size)
        for step in range(max(run.history) + 1, steps + 1):
            generator = _generator(seed, step)
            batch = _draw(training, batch_size, generated_share, encoder, generator)
            if spread_semitones:
                semitones = spread_semitones * (2 * torch.rand(batch_size, generator=generator) - 1)
                batch = transpose_notes(batch, semitones, encoder.synth.sample_rate)
            decay = (1 + math.cos(math.pi * (step - 1) / steps)) / 2
            rate = learning_rate * decay * min(1, step / _WARM_UP_STEPS)
            run.learn(batch, torch.rand(batch_size, generator=generator), rate)
            if step % validate_every == 0 or step == steps:
                run.validate(step, scored, batch_size)
                if checkpoint is not None and team.rank == 0:
                    run.save(checkpoint)
            if progress is not None:
                progress(step / steps, f"best validation MSS {min(run.history.values()):.3f}")
    encoder.load_state_dict(run.best_weights)
    return EncoderTraining(
        run.history, len(training.audio), len(validation.audio), generated_share, team.size
    )


class _Run:
    """All that changes during training. It stays the same in every process."""

    def __init__(self, encoder: SynthEncoder, team: Team, fingerprint: str) -> None:
        self.encoder, self.team, self.fingerprint = encoder, team, fingerprint
        self.optimiser = torch.optim.AdamW(encoder.parameters())
        self.history: dict[int, float] = {}
        self.best_weights = copy.deepcopy(encoder.state_dict())

    def learn(self, batch: NoteSet, phases: Tensor, learning_rate: float) -> None:
        parameters = list(self.encoder.parameters())
        # A process with no rows adds zeros. DistributedDataParallel would wait for its backward.
        gradients = [torch.zeros_like(parameter) for parameter in parameters]
        for parameter, gradient in zip(parameters, gradients, strict=True):
            parameter.grad = gradient
        mine = self.team.share()
        if len(phases[mine]):
            (self._losses(batch.select(mine), phases[None, mine]).sum() / len(phases)).backward()
        self.team.add_up(gradients)
        # Rows that are each stable can still diverge together; one such note must not end the run.
        if torch.nn.utils.clip_grad_norm_(parameters, _LARGEST_GRADIENT_NORM).isfinite():
            self.optimiser.param_groups[0]["lr"] = learning_rate
            self.optimiser.step()

    @torch.no_grad()
    def validate(self, step: int, notes: NoteSet, batch_size: int) -> None:
        phases = torch.arange(_VALIDATION_PHASES)[:, None] / _VALIDATION_PHASES
        total = self.encoder.window.new_zeros(())
        for rows in torch.arange(len(notes.audio)).split(batch_size)[self.team.share()]:
            total += self._losses(notes.select(rows), phases).sum()
        self.team.add_up([total])
        mss = float(total.nan_to_num(math.inf)) / len(notes.audio)
        if mss < min(self.history.values(), default=math.inf):
            self.best_weights = copy.deepcopy(self.encoder.state_dict())
        self.history[step] = mss

    def save(self, path: StrPath) -> None:
        state = {
            "weights": self.encoder.state_dict(),
            "optimiser": self.optimiser.state_dict(),
            "history": self.history,
            "fingerprint": self.fingerprint,
        }
        write_encoder_file(path, self.encoder, self.best_weights, training=state)

    def restore(self, path: StrPath) -> None:
        content = read_encoder_file(path)
        saved, given = SynthEncoder.load(path).settings(), self.encoder.settings()
        if saved != given:
            raise FileError(f"cannot resume {path}: it was trained with {saved}, not {given}")
        if "training" not in content:
            raise FileError(f"cannot resume {path}: it holds weights only; train to a new file")
        state = content["training"]
        try:
            is_same = state["fingerprint"] == self.fingerprint
            self.history, self.best_weights = dict(state["history"]), content["weights"]
            self.optimiser.load_state_dict(state["optimiser"])
            if is_same:
                self.encoder.load_state_dict(state["weights"])
        except (KeyError, TypeError, ValueError, RuntimeError) as error:
            raise FileError(f"cannot resume {path}: its training state is damaged") from error
        if not is_same:
            raise FileError(
                f"cannot resume {path}: it was trained on other notes, or with another seed or "
                "holdout; give the same, or train to a new file"
            )

    def _losses(self, notes: NoteSet, phases: Tensor) -> Tensor:
        """Return each note's loss, as a mean over the first axis of `phases`."""
        audio = notes.audio.to(self.encoder.window.device)
        patch = self.encoder(audio, notes.frequency_hz, notes.duration_s)
        copies = self.encoder.synth(patch._replace(phase_cycles=phases), audio.shape[-1])
        loss = STFTLoss(audio)
        return torch.stack([loss.per_row(played) for played in copies]).mean(0)


def _check_inputs(encoder: Any, notes: Any) -> None:
    if not isinstance(encoder, SynthEncoder) or not isinstance(notes, NoteSet):
        raise ArgumentTypeError(
            f"train_encoder was given {type(encoder).__name__} and {type(notes).__name__}, but "
            "needs a SynthEncoder and a NoteSet, such as cut_notes returns"
        )
    audio, *others = shapes = [tuple(field.shape) for field in notes]
    if len(audio) != 2 or 0 in audio or others != [audio[:1]] * 2:
        raise ArgumentError(f"notes has shapes {shapes}; expected (N, T), (N,) and (N,), not empty")
    if not all(field.isfinite().all() for field in notes) or notes.frequency_hz.min() <= 1:
        raise ArgumentError("notes must be finite, with frequencies above 1 Hz; remove the others")
    if not notes.audio.any():
        raise ArgumentError("the notes are silent; give longer ones, or another recording")


def _generator(seed: int, step: int) -> torch.Generator:
    """Each step has its own random numbers, so neither resuming nor more processes change them."""
    state = np.random.SeedSequence([seed, step]).generate_state(1)
    return torch.Generator().manual_seed(int(state[0]))


def _split(notes: NoteSet, holdout: float, seed: int) -> tuple[NoteSet, NoteSet]:
    if not 0 <= holdout < 1:
        raise ArgumentError(f"holdout is {holdout}, but must be at least 0 and below 1")
    notes = NoteSet(*(field.detach().cpu().float() for field in notes))
    # The loss has a fixed floor, under which most of a quiet recording would lie.
    notes = notes._replace(audio=notes.audio / notes.audio.abs().max())
    order = torch.randperm(len(notes.audio), generator=_generator(seed, 0))
    held = min(math.ceil(round(holdout * len(order), 6)), len(order) - 1)
    return notes.select(order[held:]), notes.select(order[:held])


def _fingerprint(*sets: NoteSet) -> str:
    return "".join(hashlib.sha256(notes.audio.numpy().tobytes()).hexdigest() for notes in sets)


def _draw(
    notes: NoteSet, size: int, share: float, encoder: SynthEncoder, generator: torch.Generator
) -> NoteSet:
    """Draw a batch, in which a note repeats only if there are too few."""
    order = torch.randperm(len(notes.audio), generator=generator)
    batch = notes.select(order[torch.arange(size) % len(order)])
    is_generated = torch.rand(size, generator=generator) < share
    if not is_generated.any():
        return batch
    generated = generate_notes(batch.select(is_generated), encoder.synth.sample_rate, generator)
    return NoteSet(*map(torch.cat, zip(batch.select(~is_generated), generated, strict=True)))
