"""The paper's phaser, trained on chirps from random starts, and scored as its authors score it.

Each start searches for the LFO's rate by TD, and the one with the least training loss is refined.
If that has failed, another round of starts is drawn. FS then gets the winning start and the same
steps. Nothing but the scoring sees the test audio, a published model or the pedal's rate.
"""

import argparse
import math
import re
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import soundfile
import torch
from scipy import signal
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from _paper.resume import once
from allpole.fitting import esr, fit_phaser, train_paper_phaser
from allpole.models import PaperPhaser, Phaser, load

FOLDER = "chirps"
FULL = {"seeds": 1, "steps": 2250, "starts": 12}
SMALL = {"seeds": 1, "steps": 2250, "starts": 4}
PAPERS_HOP_MS = {"A": 10, "B": 40, "C": 160, "D": 10, "E": 40, "F": 160}
SEARCHING_SHARE = 2 / 3
MOST_ROUNDS = 3
# With its damping off, a model must keep its training loss, and clearly beat any still filter's.
MOST_RISE_UNDAMPED, MOST_SHARE_OF_STILL = 1.1, 0.9
STILL_FILTER_S = 0.05
# A start has converged if its rate is this near, and so much of its LFO outlasts the chirps.
RATE_TOLERANCE, LEAST_LFO_LEFT = 0.02, 0.9
MOST_TIMES_PUBLISHED = 1.25
WHOLE, RATE = "ESR as TD, %", "rate, Hz"

Figures: TypeAlias = dict[str, float]
Run: TypeAlias = dict[str, Any]
"""What a call of the recipe left: the model's "parameters" in a list, and its training "loss"."""


class Take(NamedTuple):
    """Chirps, which are trained on, and then music."""

    dry: Tensor
    wet: Tensor
    sample_rate: int
    chirp_samples: int
    hop_ms: float
    published: Any

    def chirps(self) -> tuple[Tensor, Tensor]:
        return self.dry[: self.chirp_samples], self.wet[: self.chirp_samples]

    def model_of(self, run: Run) -> PaperPhaser:
        model = PaperPhaser(self.sample_rate, hop_ms=self.hop_ms)
        values = torch.tensor(run["parameters"], dtype=torch.float64)
        vector_to_parameters(values, model.parameters())
        return model

    def undamped(self, run: Run) -> PaperPhaser:
        model = self.model_of(run)
        model.sigma = 0
        return model


def add_options(parser: Any) -> None:
    parser.add_argument("--starts", type=int, help="random starts in a round")
    parser.add_argument(
        "--hop-ms", type=float, help="by default the published model's, or the paper's, or 10"
    )
    parser.add_argument(
        "--recipe-only", action="store_true", help="leave out FS and the constructor's starts"
    )


def make_up(folder: Path) -> None:
    """Write a second of chirps and one of a sawtooth, and the same through a phaser circuit."""
    rate = 8000
    chirp = signal.chirp(np.arange(200) / rate, 0, 200 / rate, rate / 2, phi=-90)
    saw = signal.sawtooth(2 * np.pi * 110 * np.arange(rate) / rate)
    dry = 0.1 * np.concatenate([np.tile(chirp, rate // chirp.size), saw])
    pedal = Phaser(rate, rate_hz=2, sweep_hz=(350, 900), feedback=0.3, dry_gain=1, wet_gain=1)
    soundfile.write(folder / "dry_1s.flac", dry, rate, "PCM_24")
    soundfile.write(folder / "wet_simulated.flac", pedal.render(dry), rate, "PCM_24")


def cases(args: argparse.Namespace) -> list[str]:
    names = [path.stem.removeprefix("wet_") for path in sorted(args.recordings.glob("wet_*"))]
    if not (names and find_dry(args.recordings)):
        raise SystemExit(
            f"{args.recordings} must hold wet_NAME.flac, and an input such as dry_5s.flac, "
            "which is named for the seconds of chirps that it begins with"
        )
    return names


def trial(args: argparse.Namespace, case: str, seed: int) -> dict[str, Figures]:
    take = read_take(args.recordings, case, args.hop_ms)
    searching = math.ceil(SEARCHING_SHARE * args.steps)

    def kept(name: str, compute: Callable[..., Any], *arguments: Any) -> Any:
        return once(args, f"{case}-seed{seed}-{name}", partial(compute, take, *arguments))

    def search(number: int, method: str) -> Run:
        start = draw(take, seed, number, as_authors=method != "constructor")
        run: Run = kept(f"start{number}-{method}", train, start, searching, method)
        return run

    def refine(number: int, method: str) -> Run:
        found, steps = search(number, method), args.steps - searching
        return kept(f"refined{number}-{method}", train, found, steps, method) if steps else found

    for rounds in range(1, MOST_ROUNDS + 1):
        runs = {number: search(number, "TD") for number in range(1, rounds * args.starts + 1)}
        best = min(runs, key=lambda number: runs[number]["loss"])
        if has_succeeded(take, refine(best, "TD")):
            break

    methods = ["TD"] if args.recipe_only else ["TD", "FS"]
    rows = {
        method: score(take, take.undamped(refine(best, method))) | {"start kept": best}
        for method in methods
    }
    rows["allpole fit phaser"] = kept("fit", fit)
    if take.published is not None:
        rows["published"] = score(take, take.published)
    rate_hz = rows.get("published", rows["allpole fit phaser"])[RATE]
    # Only the first round is counted, since a later one is drawn only after bad luck.
    counted = range(1, args.starts + 1)
    rows["TD"]["starts"] = len(runs)
    rows["TD"] |= count_converged(take, (runs[n] for n in counted), rate_hz)
    if not args.recipe_only:
        others = (search(number, "constructor") for number in counted)
        rows["TD, the constructor's starts"] = count_converged(take, others, rate_hz)
    return rows


def misses(args: argparse.Namespace, trials: list[dict[str, Any]]) -> list[str]:
    found = []
    for each in trials:
        rows, name = each["rows"], f"{each['case']}, seed {each['seed']}"
        if "published" not in rows:
            if not is_near(rows["TD"][RATE], rows["allpole fit phaser"][RATE]):
                found.append(f"TD did not find the rate on {name}")
        elif not rows["TD"][WHOLE] <= MOST_TIMES_PUBLISHED * rows["published"][WHOLE]:
            found.append(f"TD's ESR is over {MOST_TIMES_PUBLISHED} times the published on {name}")
    return found


def find_dry(folder: Path) -> dict[Path, float]:
    """Return each input file, with the seconds of chirps that its name gives."""
    named = {path: re.fullmatch(r"dry_(\d+\.?\d*)s", path.stem) for path in folder.iterdir()}
    return {path: float(match[1]) for path, match in sorted(named.items()) if match}


def read_take(folder: Path, case: str, hop_ms: float | None) -> Take:
    """Pair a wet file with the input that is nearest to it in length."""
    wet, rate = soundfile.read(min(folder.glob(f"wet_{case}.*")))
    seconds, file = find_dry(folder), folder / f"published_{case}.json"
    dry_file = min(seconds, key=lambda path: abs(soundfile.info(path).frames - len(wet)))
    dry, dry_rate = soundfile.read(dry_file)
    length, chirp_samples = min(len(dry), len(wet)), round(seconds[dry_file] * rate)
    if dry.ndim > 1 or wet.ndim > 1 or dry_rate != rate or length <= chirp_samples:
        raise ValueError(
            f"{dry_file.name} and wet_{case} must be mono, have one sample rate, "
            "and go on after the chirps"
        )
    published: Any = load(file) if file.exists() else None
    if hop_ms is None:
        hop_ms = PAPERS_HOP_MS.get(case, 10) if published is None else published.hop_ms
    signals = torch.tensor(dry[:length]), torch.tensor(wet[:length])
    return Take(*signals, rate, chirp_samples, hop_ms, published)


def as_run(model: PaperPhaser, loss: float = math.inf) -> Run:
    return {"parameters": parameters_to_vector(model.parameters()).tolist(), "loss": loss}


def draw(take: Take, seed: int, number: int, *, as_authors: bool) -> Run:
    """Return a random start. Either kind has the same network, rate and phase.

    With the constructor's slow damping, the recipe leaves out the authors' other choices too.
    """
    torch.manual_seed(int(np.random.SeedSequence([seed, number]).generate_state(1)[0]))
    model = PaperPhaser.random(take.sample_rate, hop_ms=take.hop_ms)
    if not as_authors:
        defaults = PaperPhaser(take.sample_rate).settings()
        for name in ("sigma", "depth", "bias"):
            setattr(model, name, defaults[name])
    return as_run(model)


def train(take: Take, start: Run, steps: int, method: str) -> Run:
    model, sampled = take.model_of(start), method == "FS"
    losses = train_paper_phaser(model, *take.chirps(), epochs=steps, frequency_sampling=sampled)
    return as_run(model, min(filter(math.isfinite, losses), default=math.inf))


def still_loss(take: Take) -> float:
    """Estimate the training loss of the best filter that does not move, which is Wiener's."""
    dry, wet = (each.numpy() for each in take.chirps())
    size = round(STILL_FILTER_S * take.sample_rate)
    dry_power, wet_power, cross = (
        abs(signal.csd(x, y, nperseg=size)[1]) for x, y in ((dry, dry), (wet, wet), (dry, wet))
    )
    return float(1 - np.sum(cross**2 / dry_power) / wet_power.sum())


@torch.no_grad()
def has_succeeded(take: Take, run: Run) -> bool:
    dry, wet = take.chirps()
    limit = min(MOST_RISE_UNDAMPED * run["loss"], MOST_SHARE_OF_STILL * still_loss(take))
    return bool(esr(take.undamped(run)(dry), wet) <= limit)


def fit(take: Take) -> Figures:
    return score(take, fit_phaser(*take.chirps(), take.sample_rate, holdout=0).model)


@torch.no_grad()
def score(take: Take, model: Any) -> Figures:
    output, split = model.render(take.dry), take.chirp_samples
    figures = {
        WHOLE: esr(output, take.wet),
        "on the chirps": esr(output[:split], take.wet[:split]),
        "on the music": esr(output[split:], take.wet[split:]),
    }
    if isinstance(model, PaperPhaser):
        figures["ESR by FS, %"] = esr(model.frequency_sampled(take.dry), take.wet)
    percent = {name: 100 * float(value) for name, value in figures.items()}
    return percent | {RATE: abs(model.settings()["rate_hz"])}


def is_near(rate_hz: float, true_hz: float) -> bool:
    return abs(abs(rate_hz) / true_hz - 1) <= RATE_TOLERANCE


def count_converged(take: Take, runs: Iterable[Run], rate_hz: float) -> Figures:
    seconds = take.chirp_samples / take.sample_rate
    settings = (take.model_of(run).settings() for run in runs)
    sigmas = [each["sigma"] for each in settings if is_near(each["rate_hz"], rate_hz)]
    lasting = sum(math.exp(-(sigma**2) * seconds) >= LEAST_LFO_LEFT for sigma in sigmas)
    return {"on the rate": len(sigmas), "converged": lasting}
