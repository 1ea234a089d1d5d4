"""`allpole apply`: stream an audio file through a saved effect."""

import argparse
from typing import Any

from allpole._errors import ArgumentError, FileError
from allpole._io.files import check_input
from allpole.cli._console import add_audio_output, progress

_DEFAULT_BLOCK_SAMPLES = 2**15


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "apply",
        help="run audio through a fitted compressor or phaser",
        description="Run audio through a fitted compressor or phaser, a block at a time. "
        "The output has the input's channels, length and sample rate.",
    )
    parser.add_argument("model", metavar="MODEL.json", help="a model from allpole fit")
    parser.add_argument("input", metavar="IN", help="the audio to process")
    add_audio_output(parser)
    parser.add_argument(
        "--block",
        metavar="SAMPLES",
        type=int,
        default=_DEFAULT_BLOCK_SAMPLES,
        help="the block size, which does not change the output (default: %(default)s)",
    )
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from allpole._io.audio import AudioReader, audio_writer, check_audio_output
    from allpole.models._file import load_plain_effect

    if args.block < 1:
        raise ArgumentError(f"--block is {args.block}, but must be at least 1 sample")
    inputs = [check_input(args.model), check_input(args.input)]
    check_audio_output(args.output, inputs=inputs, subtype=args.subtype)
    model = load_plain_effect(args.model)
    if model is None:
        raise FileError(f"{args.model} is a synth, which takes no input; use allpole render")
    with (
        AudioReader(args.input) as reader,
        audio_writer(
            args.output,
            reader.sample_rate,
            channels=reader.channels,
            length=reader.length,
            subtype=args.subtype,
        ) as write,
        progress("Applying") as update,
    ):
        written = 0
        for block in model._stream(reader.blocks(args.block), reader.sample_rate):
            write(block)
            written += block.shape[-1]
            update(written / max(reader.length, 1))
    return 0
