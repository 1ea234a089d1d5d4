"""`allpole probe`: write a test signal to play through a device."""

import argparse
import shlex
from typing import Any

from allpole._errors import ArgumentError
from allpole.cli._console import add_audio_output, print_line

_SAMPLE_RATES_HZ = (8000, 384_000)


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "probe",
        help="write a test signal to record a device with",
        description="Write a test signal of under 30 s. Play it through the device, record the "
        "output, and give both files to allpole fit. It is loud, so turn your monitors down.",
    )
    parser.add_argument("kind", choices=("compressor", "phaser"), help="the kind of device")
    add_audio_output(parser)
    parser.add_argument(
        "--sample-rate", metavar="HZ", type=int, default=48000, help="(default: %(default)s)"
    )
    parser.add_argument(
        "--stereo",
        action="store_true",
        help="write two channels, which show a compressor's link or a phaser's stereo phase",
    )
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from allpole._io.audio import check_audio_output, write_audio
    from allpole.fitting._probes import compressor_probe, phaser_probe

    lowest, highest = _SAMPLE_RATES_HZ
    if not lowest <= args.sample_rate <= highest:
        raise ArgumentError(
            f"--sample-rate is {args.sample_rate}, but must be from {lowest} to {highest} Hz"
        )
    check_audio_output(args.output, inputs=[], subtype=args.subtype)
    make = compressor_probe if args.kind == "compressor" else phaser_probe
    audio = make(args.sample_rate, 1 + args.stereo)
    write_audio(args.output, audio, args.sample_rate, subtype=args.subtype)
    print_line(
        f"Wrote {args.output}. Play it through the {args.kind} and record the output. Then run:"
    )
    print_line(f"  allpole fit {args.kind} {shlex.quote(args.output)} RECORDING -o clone.json")
    return 0
