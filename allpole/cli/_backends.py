"""`allpole backends`: which backends can run here, and which one is chosen."""

import argparse
from typing import Any

import allpole
from allpole import _registry
from allpole._errors import AllpoleError
from allpole.cli._console import add_json_option, print_json, print_line, print_table, warn


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "backends",
        help="list the backends, and why any cannot run",
        description="List the backends, plugins included, and say why any cannot run.",
    )
    add_json_option(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    statuses = allpole.list_backends()
    chosen: str | None
    try:
        chosen, source = _registry.resolve(None)
    except AllpoleError as error:  # The list is what one needs to mend a wrong choice.
        warn(str(error))
        chosen, source = None, _registry.choose(None)[1]
    if args.json:
        backends = [status._asdict() for status in statuses]
        print_json({"backends": backends, "chosen": chosen, "chosen_by": source})
        return 0
    rows = [(s.name, "yes" if s.available else "no", s.reason or "") for s in statuses]
    print_table(rows, headers=("backend", "available", "reason"))
    if chosen is not None:
        print_line()
        print_line(f"Data on the CPU runs on {chosen}, chosen by {source}.")
    return 0
