"""The paper's three experiments: training through the exact filter, and by frequency sampling.

    python benchmarks/paper.py [DATA] compressor|phaser|synth [--seeds N] [--steps N] [--jobs N]

For each seed, both sides get the same start, data and number of steps. A cell of a table gives the
median over the seeds, and then the lowest and the highest. Without DATA, a small version runs on
made-up audio. The same command resumes an interrupted run. docs/paper.md has the details.
"""

import argparse
import multiprocessing
import os
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

import allpole
from _measure import finish, hardware, make_parser, print_table
from _paper import compressor, phaser, synth
from _paper.resume import fingerprint, once

HERE = Path(__file__).parent
# Each experiment has these members:
# - FOLDER, the part of DATA that it reads, and `make_up(folder)`, which writes a stand-in for it.
# - FULL and SMALL, the defaults of its options with and without DATA, and `add_options(parser)`.
# - `cases(args)`, and `trial(args, case, seed)`, which returns rows of figures.
# - `misses(args, trials)`, which names each target that the trials did not reach.
EXPERIMENTS = {"compressor": compressor, "phaser": phaser, "synth": synth}


def run_trial(args: argparse.Namespace, job: tuple[str, int]) -> dict[str, Any]:
    case, seed = job

    def run() -> dict[str, Any]:
        torch.set_num_threads(1)
        torch.manual_seed(seed)
        started = time.process_time()
        rows = EXPERIMENTS[args.experiment].trial(args, case, seed)
        return {"case": case, "seed": seed, "rows": rows, "cpu_s": time.process_time() - started}

    trial = once(args, f"{case}-seed{seed}", run)
    print(trial, file=sys.stderr, flush=True)
    return trial


def spread(values: list[float | None]) -> str:
    if None in values:
        return ""
    low, middle, high = (f"{float(f'{v:.3g}'):g}" for v in np.percentile(values, [0, 50, 100]))
    return middle if low == high else f"{middle} ({low} to {high})"


def print_summary(trials: list[dict[str, Any]]) -> None:
    seeds: dict[tuple[str, str], list[dict[str, Any]]] = {}
    for trial in trials:
        for method, figures in trial["rows"].items():
            seeds.setdefault((trial["case"], method), []).append(figures)
    names = list(dict.fromkeys(name for runs in seeds.values() for name in runs[0]))
    rows = (
        [*key, *(spread([run.get(name) for run in runs]) for name in names)]
        for key, runs in seeds.items()
    )
    print_table(["case", "method", *names], rows)


def parse_arguments() -> tuple[argparse.ArgumentParser, argparse.Namespace]:
    parser = make_parser(__doc__)
    parser.add_argument("data", type=Path, nargs="?", help="holds chirps/, compressor/ and synth/")
    parser.add_argument("experiment", choices=EXPERIMENTS)
    parser.add_argument("--seeds", type=int)
    parser.add_argument("--steps", type=int, help="for each side; each experiment has a default")
    parser.add_argument("--only", nargs="+", metavar="CASE", help="the cases to run")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="trials at a time")
    parser.add_argument(
        "--work", type=Path, default=HERE / "results/paper", help="keeps the finished trials"
    )
    for name, experiment in EXPERIMENTS.items():
        experiment.add_options(parser.add_argument_group(name))
    args = parser.parse_args()
    experiment, args.is_made_up = EXPERIMENTS[args.experiment], args.data is None
    for name, default in (experiment.SMALL if args.is_made_up else experiment.FULL).items():
        if getattr(args, name) is None:
            setattr(args, name, default)
    if min(args.seeds, args.steps, args.jobs) < 1:
        parser.error("--seeds, --steps and --jobs must be 1 or more")
    return parser, args


def folder_of_kept_work(args: argparse.Namespace) -> Path:
    """Return a folder that is named for all that a trial's result depends on."""
    free = {"data", "seeds", "only", "jobs", "work", "json"}
    options = sorted((name, str(value)) for name, value in vars(args).items() if name not in free)
    code = Path(allpole.__file__).parent, HERE / "_paper"
    return args.work / f"{args.experiment}-{fingerprint(options, code, args.recordings)}"


def main() -> None:
    parser, args = parse_arguments()
    experiment = EXPERIMENTS[args.experiment]
    args.recordings = (args.data or args.work / "made-up") / experiment.FOLDER
    if args.is_made_up:
        args.recordings.mkdir(parents=True, exist_ok=True)
        experiment.make_up(args.recordings)
    elif not args.recordings.is_dir():
        parser.error(f"{args.recordings} is not a folder; leave out DATA to run on made-up audio")
    args.kept = folder_of_kept_work(args)
    args.kept.mkdir(parents=True, exist_ok=True)
    cases = experiment.cases(args)
    if unknown := set(args.only or ()) - set(cases):
        parser.error(f"{unknown.pop()} is not one of the cases: {', '.join(cases)}")
    jobs = [(case, seed) for seed in range(args.seeds) for case in args.only or cases]

    print(hardware(["numba", "torch"]), f"{args.steps} steps", sep=", ")
    print(f"Audio is read from {args.recordings}, and finished work is kept in {args.kept}.\n")
    sys.stdout.flush()
    os.environ |= {"ALLPOLE_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    with multiprocessing.get_context("spawn").Pool(args.jobs) as pool:
        trials = pool.map(partial(run_trial, args), jobs, chunksize=1)
    print_summary(trials)
    print(f"{sum(trial['cpu_s'] for trial in trials) / 60:.0f} CPU-minutes")
    finish(args.json, trials, experiment.misses(args, trials))


if __name__ == "__main__":
    main()
