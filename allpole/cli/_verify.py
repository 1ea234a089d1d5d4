"""`allpole verify`: check the backends' outputs and gradients on this machine."""

import argparse
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import allpole
from allpole import _registry
from allpole._core.extras import require
from allpole.cli._console import add_json_option, print_json, print_line, print_table, progress


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "verify",
        help="check every backend's outputs and gradients",
        description="Check outputs and gradients against independent oracles. The first run "
        "compiles kernels for a minute or two.",
    )
    parser.add_argument(
        "--backend",
        metavar="NAME",
        action="append",
        help="check this backend, and fail if it cannot run; may be repeated "
        "(default: all, skipping those that cannot run)",
    )
    parser.add_argument(
        "--effort",
        choices=("quick", "standard", "thorough"),
        default="standard",
        help="how much to try (default: %(default)s)",
    )
    parser.add_argument("--seed", type=int, default=0, help="draw other calls (default: 0)")
    add_json_option(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    require("hypothesis", "allpole verify")
    reasons: dict[str, str | None]
    if args.backend:
        reasons = dict.fromkeys(_registry.choose(name)[0] for name in args.backend)
        for name in reasons.keys() - {"auto"}:
            _registry.load(name, "--backend")
    else:
        reasons = {status.name: status.reason for status in allpole.list_backends()}
    with _no_files_in_working_folder():
        results = [
            _check(name, args) if reason is None else _result(name, "skipped", reason, [])
            for name, reason in reasons.items()
        ]
    passed = all(result["status"] != "failed" for result in results)
    if args.json:
        print_json(
            {"passed": passed, "effort": args.effort, "seed": args.seed, "backends": results}
        )
    else:
        _print_results(results)
    return 0 if passed else 1


def _check(name: str, args: argparse.Namespace) -> dict[str, Any]:
    from allpole.verify import check_backend

    with progress(f"Verifying {name}") as update:
        report = check_backend(
            name,
            effort=args.effort,
            seed=args.seed,
            progress=lambda done, total: update(done / total),
        )
    checks = [check._asdict() for check in report.checks]
    return _result(report.backend, "passed" if report.passed else "failed", None, checks)


def _result(name: str, status: str, reason: str | None, checks: list[Any]) -> dict[str, Any]:
    return {"name": name, "status": status, "reason": reason, "checks": checks}


def _print_results(results: list[dict[str, Any]]) -> None:
    rows = [(r["name"], r["status"], r["reason"] or _summary(r["checks"])) for r in results]
    print_table(rows, headers=("backend", "result", "details"))
    for result in results:
        for check in result["checks"]:
            if check["failure"]:
                print_line()
                print_line(f"{result['name']}: {check['filter']}, {check['property']}:")
                print_line(f"  {check['failure']}")


def _summary(checks: list[dict[str, Any]]) -> str:
    if failed := sum(check["failure"] is not None for check in checks):
        return f"{failed} of {len(checks)} checks failed"
    cases, worst = sum(c["cases"] for c in checks), max(c["worst"] for c in checks)
    return f"{len(checks)} checks, {cases} cases; the largest error is {worst:.0%} of its tolerance"


@contextmanager
def _no_files_in_working_folder() -> Iterator[None]:
    """Left alone, Hypothesis keeps its caches in `./.hypothesis`."""
    from hypothesis.configuration import set_hypothesis_home_dir

    with tempfile.TemporaryDirectory() as folder:
        set_hypothesis_home_dir(folder)
        try:
            yield
        finally:
            set_hypothesis_home_dir(None)
