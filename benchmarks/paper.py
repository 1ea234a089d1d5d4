"""The paper's three experiments: training through the exact filter, and by frequency sampling.

    python benchmarks/paper.py DATA compressor|phaser|synth [--seeds 3] [--steps N] [--jobs N]

For each seed, both sides get the same start, data and number of steps. A cell of a table gives the
median over the seeds, and then the lowest and the highest. docs/paper.md has the details.
"""

import argparse
import multiprocessing
import os
import sys
import time
from functools import partial
from typing import Any

import numpy as np
import torch

from _measure import finish, hardware, make_parser, print_table
from _paper import compressor, fad, phaser, synth

# Each has STEPS, `cases(args)` and `trial(args, case, seed)`, which returns rows of figures.
EXPERIMENTS = {"compressor": compressor, "phaser": phaser, "synth": synth}


def run_trial(args: argparse.Namespace, job: tuple[str, int]) -> dict[str, Any]:
    torch.set_num_threads(1)
    torch.manual_seed(job[1])
    started = time.process_time()
    rows = EXPERIMENTS[args.experiment].trial(args, *job)
    trial = {"case": job[0], "seed": job[1], "rows": rows, "cpu_s": time.process_time() - started}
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
    print_table(["case", "trained through", *names], rows)


def main() -> None:
    parser = make_parser(__doc__, data="compressor/, phaser/ and synth/")
    parser.add_argument("experiment", choices=EXPERIMENTS)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--steps", type=int, help="for each side; each experiment has a default")
    parser.add_argument("--only", nargs="+", metavar="CASE", help="the cases to run")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="trials at a time")
    parser.add_argument("--embedding", choices=fad.EMBEDDINGS, default="vggish", help="for FAD")
    parser.add_argument("--weights", help="a local copy of the embedding's weights")
    args = parser.parse_args()
    experiment = EXPERIMENTS[args.experiment]
    args.steps = args.steps or experiment.STEPS
    cases = experiment.cases(args)
    if unknown := set(args.only or ()) - set(cases):
        parser.error(f"{unknown.pop()} is not one of the cases: {', '.join(cases)}")
    jobs = [(case, seed) for seed in range(args.seeds) for case in args.only or cases]

    print(hardware(["numba", "torch"]), f"{args.steps} steps\n", sep=", ", flush=True)
    os.environ |= {"ALLPOLE_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    with multiprocessing.get_context("spawn").Pool(args.jobs) as pool:
        trials = pool.map(partial(run_trial, args), jobs, chunksize=1)
    print_summary(trials)
    print(f"{sum(trial['cpu_s'] for trial in trials) / 60:.0f} CPU-minutes")
    finish(args.json, trials)


if __name__ == "__main__":
    main()
