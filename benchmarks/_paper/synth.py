"""Trains a narrow encoder through each of the paper's five filter forms, and scores unseen notes.

Every fourth note is kept for the test. For scale, the last case is the one patch that suits the
test notes best. It is fitted on those notes, and given each one's pitch, length and peak.
"""

import argparse
from pathlib import Path
from typing import Any

import soundfile
import torch

from _paper import fad
from allpole.fitting import NoteSet, STFTLoss, cut_notes, read_notes, train_encoder
from allpole.fitting.encoder._notes import generate_notes
from allpole.models import AcidSynth, Patch, SynthEncoder

FOLDER = "synth"
FULL = {"seeds": 3, "steps": 500, "embedding": "vggish"}
SMALL = {"seeds": 1, "steps": 40, "embedding": "none"}
LENGTH, WIDTH = 6000, 16
WINDOW = 256  # The paper's best.
PHASE_DRAWS = 16
FIXED_PATCH_STEPS = 400
# The filter, and the window of frequency sampling.
FORMS = {
    "LSTM": ("lstm", None),
    "Coeff-FS": ("biquad", WINDOW),
    "Coeff-TD": ("biquad", None),
    "LP-FS": ("lowpass", WINDOW),
    "LP-TD": ("lowpass", None),
    "fixed-patch": ("biquad", None),
}


def add_options(parser: Any) -> None:
    parser.add_argument("--embedding", choices=[*fad.EMBEDDINGS, "none"], help="for the FAD")
    parser.add_argument("--weights", help="a local copy of the embedding's weights")


def make_up(folder: Path) -> None:
    """Write 48 random low-pass sweeps, and their list."""
    rate, count = 48000, 48
    note_s = LENGTH / rate
    like = NoteSet(
        torch.full((count, LENGTH), 0.5), torch.full((count,), 110.0), torch.full((count,), note_s)
    )
    notes = generate_notes(like, rate, torch.Generator().manual_seed(0))
    soundfile.write(folder / "notes.wav", notes.audio.flatten().numpy(), rate, "PCM_24")
    pitches = (69 + 12 * (notes.frequency_hz / 440).log2()).tolist()
    rows = (f"{i * note_s},{note_s},{pitch:.2f}\n" for i, pitch in enumerate(pitches))
    (folder / "notes.csv").write_text("start_s,duration_s,midi_pitch\n" + "".join(rows))


def misses(args: argparse.Namespace, trials: list[dict[str, Any]]) -> list[str]:
    return []


def cases(args: argparse.Namespace) -> list[str]:
    try:
        fad.EMBEDDINGS[args.embedding](args.weights)
    except OSError as error:
        raise SystemExit(
            f"cannot load {args.embedding}: {error}; pass --weights or another --embedding"
        ) from None
    return list(FORMS)


def trial(args: argparse.Namespace, case: str, seed: int) -> dict[str, dict[str, float]]:
    audio, sample_rate = soundfile.read(args.recordings / "notes.wav")
    notes = cut_notes(audio, sample_rate, read_notes(args.recordings / "notes.csv"), length=LENGTH)
    is_test = torch.arange(len(notes.audio)) % 4 == 3
    test, (filter, window) = notes.select(is_test), FORMS[case]
    synth = AcidSynth(sample_rate, filter=filter, window=window)
    if case == "fixed-patch":
        patch = fit_fixed_patch(synth, test)
    else:
        encoder = SynthEncoder(synth, width=WIDTH)
        train_encoder(encoder, notes.select(~is_test), steps=args.steps, seed=seed)
        patch = encoder(*test)

    embed, figures = fad.EMBEDDINGS[args.embedding](args.weights), {}
    for way in ("as trained", "as a recursion")[window is None :]:
        synth.window = window if way == "as trained" else None
        names = f"MSS {way}", f"{args.embedding} FAD {way}"
        figures |= zip(names, score(synth, patch, test, embed), strict=True)
    return {"exact" if window is None else "frequency sampling": figures}


@torch.no_grad()
def score(
    synth: AcidSynth, patch: Patch, notes: NoteSet, embed: fad.Embedding
) -> tuple[float, float]:
    """Return the mean MSS and the FAD, over the same random phases for every contender.

    For the FAD, each draw of phases joins the notes in another order.
    """
    draws = torch.rand(2, PHASE_DRAWS, len(notes.audio), generator=torch.Generator().manual_seed(0))
    played = torch.stack([synth(patch._replace(phase_cycles=row), LENGTH) for row in draws[0]])
    mss = torch.stack([*map(STFTLoss(notes.audio), played)]).mean()
    orders = draws[1].argsort()
    sets = notes.audio[orders], played.take_along_dim(orders[..., None], 1)
    sample_rate = int(synth.sample_rate)
    return float(mss), fad.audio_distance(
        embed, *(x.flatten(0, 1).numpy() for x in sets), sample_rate
    )


def fit_fixed_patch(synth: AcidSynth, notes: NoteSet) -> Patch:
    """Fit one set of knobs and one filter curve to all the notes at once."""
    note_size, row_size = synth.raw_sizes
    per_note = torch.zeros(note_size, requires_grad=True)
    knots = torch.zeros(1, row_size, 24, requires_grad=True)

    def patch() -> Patch:
        rows = torch.nn.functional.interpolate(knots, LENGTH // synth.hop + 1, mode="linear")
        shared = synth.constrain(per_note, rows[0].T, notes.frequency_hz, notes.duration_s)
        return shared._replace(level=notes.audio.abs().amax(-1))

    loss, optimiser = STFTLoss(notes.audio), torch.optim.Adam([per_note, knots], 0.15, (0.9, 0.95))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, FIXED_PATCH_STEPS)
    for _ in range(FIXED_PATCH_STEPS):
        optimiser.zero_grad()
        loss(synth(patch()._replace(phase_cycles=torch.rand(len(notes.audio))), LENGTH)).backward()
        optimiser.step()
        schedule.step()
    return patch()
