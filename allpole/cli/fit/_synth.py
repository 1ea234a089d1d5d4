"""`allpole fit synth`."""

import argparse
import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from allpole._core.extras import require
from allpole._errors import ArgumentError
from allpole.cli._console import print_line, print_table, progress
from allpole.cli.fit._outputs import (
    add_listen_option,
    add_output_options,
    check_files,
    finish,
    write_listening,
)
from allpole.cli.fit._terms import NOTES, print_verdict

_COLUMNS = {
    "start_s": ".3f",
    "duration_s": ".3f",
    "midi_pitch": ".2f",
    "glide_s": ".3f",
    "shape": ".2f",
    "decay": ".2f",
    "drive": ".2f",
    "cutoff_hz": ".0f",
    "q": ".2f",
    "mss": ".3f",
}


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "synth",
        help="match the acid synth to a bass line",
        description="Match the acid synth to a recording of one note at a time.",
    )
    parser.add_argument("audio", metavar="AUDIO", help="the recording")
    parser.add_argument(
        "--notes",
        metavar="NOTES",
        help="a MIDI file, or a CSV of start_s,duration_s,midi_pitch (default: find the notes)",
    )
    add_part_option(parser)
    parser.add_argument(
        "--filter",
        choices=("lowpass", "biquad"),
        help="the low-pass (the default) is simpler to edit, and the biquad matches more closely",
    )
    method = parser.add_mutually_exclusive_group()
    method.add_argument(
        "--steps", metavar="N", type=int, default=240, help="for each note (default: %(default)s)"
    )
    method.add_argument(
        "--encoder", metavar="ENCODER.pt", help="predict each note with a trained encoder instead"
    )
    add_output_options(parser, plot_shows="both spectrograms, the cutoff and each note's error")
    add_listen_option(parser)
    parser.set_defaults(run=run)


def add_part_option(parser: argparse.ArgumentParser) -> None:
    """Add --part."""
    parser.add_argument(
        "--part", metavar="N", type=int, help="which part of a MIDI file, if several play at once"
    )


def check_part(args: argparse.Namespace) -> None:
    """Refuse a part of no file."""
    if args.part is not None and args.notes is None:
        raise ArgumentError("--part picks a part of a MIDI file; name the file with --notes")


def run(args: argparse.Namespace) -> int:
    check_part(args)
    check_files(args, [args.audio, args.notes, args.encoder])
    require("torch", "allpole fit synth")
    from allpole._io.audio import read_audio
    from allpole.fitting import fit_synth
    from allpole.fitting.notes._file import read_notes_with_remarks
    from allpole.models import SynthEncoder, save

    started = time.perf_counter()
    audio = read_audio(args.audio)
    notes, remarks = (
        (None, []) if args.notes is None else read_notes_with_remarks(args.notes, args.part)
    )
    encoder = None if args.encoder is None else SynthEncoder.load(args.encoder)
    with progress("Fitting", "listening to the notes") as update:
        fit = fit_synth(
            *audio, notes, filter=args.filter, steps=args.steps, encoder=encoder, progress=update
        )
    save(fit.model, args.output)
    rows = [
        vars(note) | {name: np.median(curve) for name, curve in note.curves.items()} | {"mss": mss}
        for note, mss in zip(fit.model.notes, fit.note_mss, strict=True)
    ]
    report = {
        "model": fit.model.kind,
        "verdict": fit.verdict,
        "reason": fit.reason,
        "spectral_error_db": fit.spectral_error_db,
        "sample_rate": fit.model.sample_rate,
        "filter": fit.model.synth.filter,
        "mss": fit.mss,
        "notes": [{name: row[name] for name in _COLUMNS} for row in rows],
        "corrections": [correction._asdict() for correction in fit.corrections],
        "remarks": [*remarks, *fit.remarks],
        "interrupted": fit.interrupted,
    }
    recording = audio.samples.mean(0)
    if args.listen is not None:
        write_listening(args.listen, recording, fit.model().numpy(), audio.sample_rate)
    return finish(args, report, _print_report, started, ("synth", recording, fit))


def _print_report(report: Mapping[str, Any]) -> None:
    print_table(
        ([format(note[name], form) for name, form in _COLUMNS.items()] for note in report["notes"]),
        headers=list(_COLUMNS),
    )
    print_line()
    print_table(NOTES.items())
    print_line()
    sentence = "Corrected the pitch at {start_s:.3f} s from {given_pitch:g} to {midi_pitch:.1f}."
    for correction in report["corrections"]:
        print_line(sentence.format(**correction))
    print_line(f"Mean MSS {report['mss']:.3f} with the {report['filter']}.")
    print_verdict(report)
