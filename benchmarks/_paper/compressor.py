"""The paper's compressor and its baseline, each trained by the recipe from the cold start.

That start has nothing random in it, so a seed picks the excerpt that both sides train on.
"""

import argparse

import numpy as np
import torch

import allpole
from _effects import SIMULATED, find_pairs, read_pair, simulate
from allpole.fitting import esr, train_paper_compressor
from allpole.fitting._effect import DC_BLOCKER
from allpole.models import Compressor

STEPS = 1000
EXCERPT_SAMPLES = 2**17
FORMS = {"exact": "paper", "frequency sampling": "frequency-sampling"}


def cases(args: argparse.Namespace) -> list[str]:
    return [*SIMULATED, *find_pairs(args.data / "compressor")]


def trial(args: argparse.Namespace, case: str, seed: int) -> dict[str, dict[str, float]]:
    pairs = find_pairs(args.data / "compressor")
    # For a simulated target, the seed picks the music too.
    pair = read_pair(*pairs.get(case, [*pairs.values()][seed % len(pairs)]))
    wet = simulate(pair.dry, pair.sample_rate, *SIMULATED[case]) if case in SIMULATED else pair.wet
    dry, wet = torch.tensor(pair.dry), torch.tensor(wet)
    first = np.random.default_rng(seed).integers(pair.start, pair.split - EXCERPT_SAMPLES)
    excerpts = [x[first : first + EXCERPT_SAMPLES] for x in (dry, wet)]

    @torch.no_grad()
    def held_out_percent(model: Compressor) -> float:
        output, target = allpole.iir(torch.stack([model(dry), wet]), *DC_BLOCKER)[:, pair.split :]
        return 100 * float(esr(output, target))

    rows = {}
    for method, form in FORMS.items():
        model = Compressor(pair.sample_rate, form=form, dtype=torch.float64)
        train_paper_compressor(model, *excerpts, epochs=args.steps)
        found = {"release_ms": model.attack_ms.item()} | model.settings()
        recursion = Compressor(pair.sample_rate, form="paper", dtype=torch.float64, **found)
        rows[method] = {
            "ESR as trained, %": held_out_percent(model),
            "ESR as a recursion, %": held_out_percent(recursion),
            **{name: found[name] for name in ("ratio", "threshold_db", "attack_ms", "release_ms")},
        }
    return rows
