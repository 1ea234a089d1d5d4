"""`allpole render`: play a fitted bass line into an audio file."""

import argparse
from typing import Any

from allpole._core.extras import require
from allpole._errors import FileError
from allpole._io.files import check_input
from allpole.cli._console import add_audio_output, progress


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "render",
        help="play a fitted synth",
        description="Play a fitted synth, in mono, at its recording's length, level and rate.",
    )
    parser.add_argument("model", metavar="MODEL.json", help="a model from allpole fit synth")
    add_audio_output(parser)
    parser.add_argument(
        "--transpose", metavar="SEMITONES", type=float, default=0.0, help="move every pitch"
    )
    parser.add_argument(
        "--cutoff-shift", metavar="OCTAVES", type=float, default=0.0, help="move the filter"
    )
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from allpole._io.audio import check_audio_output, write_audio

    check_audio_output(args.output, inputs=[check_input(args.model)], subtype=args.subtype)
    require("torch", "allpole render")
    from allpole.models import SynthLine, load

    line = load(args.model)
    if not isinstance(line, SynthLine):
        raise FileError(f"{args.model} is a {line.kind}, which needs an input; use allpole apply")
    if not line.sample_rate.is_integer():
        raise FileError(
            f"{args.model} is at {line.sample_rate} Hz; audio files need a whole number"
        )
    with progress("Rendering"):
        audio = line(transpose_semitones=args.transpose, cutoff_octaves=args.cutoff_shift)
        write_audio(args.output, audio.numpy(), int(line.sample_rate), subtype=args.subtype)
    return 0
