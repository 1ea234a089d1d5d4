"""`allpole export`: build a real-time plug-in, or a C++ header, from a model."""

import argparse
from pathlib import Path
from typing import Any

from allpole.cli._console import print_line, progress

# Where hosts look, given the format's name in upper and in lower case.
_FOLDERS = {
    "linux": "~/.{1}",
    "windows": "C:\\Program Files\\Common Files\\{0}",
    "macos": "~/Library/Audio/Plug-Ins/{0}",
}


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "export",
        help="build a plug-in from a fitted model",
        description="Build a real-time plug-in from a fitted compressor, phaser or synth. "
        "A plug-in needs a C++ compiler and DPF, the DISTRHO Plugin Framework. A header does not.",
    )
    parser.add_argument("model", metavar="MODEL.json", help="a model from allpole fit")
    parser.add_argument(
        "output", metavar="OUT", help="the plug-in's name, ending in .vst3, .clap, .lv2 or .hpp"
    )
    parser.add_argument(
        "--target",
        choices=list(_FOLDERS),
        help="the system that will play it (default: this one); another needs the export extra",
    )
    parser.add_argument(
        "--dpf", metavar="DIR", help="a checkout of DPF (default: Debian's dpf-source package)"
    )
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from allpole._export._bundle import export
    from allpole._export._compiler import THIS_SYSTEM
    from allpole.models._file import load, load_plain_effect

    model = load_plain_effect(args.model) or load(args.model)
    with progress("Exporting") as show:
        export(model, args.output, source=args.model, system=args.target, dpf=args.dpf, show=show)
    format = Path(args.output).suffix[1:].lower()
    folder = _FOLDERS[args.target or THIS_SYSTEM].format(format.upper(), format)
    advice = "Its first lines show how to use it." if format == "hpp" else f"Put it in {folder}."
    print_line(f"Wrote {args.output}. {advice}")
    return 0
