"""The paper's experiments, run as a newcomer would: by their command, on made-up audio."""

import json
import math
import os
import subprocess
import sys

import pytest
import torch

from _paper import compressor, phaser, synth
from allpole.models import Patch
from support.doc_examples import ROOT

EXPERIMENTS = {"compressor": compressor, "phaser": phaser, "synth": synth}
trains_for_minutes = pytest.mark.skipif(
    not os.environ.get("ALLPOLE_TEST_PAPER"), reason="slow: make test-paper"
)


def run(work, *arguments, may_miss=False):
    """Return the trials of one run, and what it printed."""
    results = work / "results.json"
    results.unlink(missing_ok=True)
    script = ROOT / "benchmarks/paper.py"
    done = subprocess.run(
        [sys.executable, script, *arguments, "--jobs", "1", "--work", work, "--json", results],
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert done.returncode == 0 or (may_miss and "Missed: " in done.stderr), done.stderr
    return json.loads(results.read_text()), done.stdout


def rows_by_case(trials):
    return {trial["case"]: trial["rows"] for trial in trials}


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_made_up_audio_is_the_same_each_time(name, tmp_path):
    def written():
        EXPERIMENTS[name].make_up(tmp_path)
        return {path.name: path.read_bytes() for path in tmp_path.iterdir()}

    assert written() == written() != {}


@trains_for_minutes
def test_the_small_compressor_shows_the_baseline_behind_where_attack_and_release_differ(tmp_path):
    trials, printed = run(tmp_path, "compressor")
    rows = rows_by_case(trials)
    assert list(rows) == ["FF-A", "FF-B", "FF-C", "drums"]
    for case in ("FF-A", "FF-C"):
        exact, baseline = (rows[case][method]["ESR as trained, %"] for method in ("TD", "FS"))
        assert exact < min(0.5, baseline / 3)
        assert f"| {case} " in printed


@trains_for_minutes
def test_the_small_phaser_finds_the_rate_of_its_pedal(tmp_path):
    rows = rows_by_case(run(tmp_path, "phaser")[0])["simulated"]
    assert rows["TD"][phaser.RATE] == pytest.approx(2, rel=phaser.RATE_TOLERANCE)
    assert rows["FS"]["start kept"] == rows["TD"]["start kept"]


@trains_for_minutes
def test_the_small_synth_scores_every_form(tmp_path):
    rows = rows_by_case(run(tmp_path, "synth")[0])
    assert list(rows) == list(synth.FORMS)
    for case, (_, way, _) in synth.FORMS.items():
        assert 0 < rows[case][f"trained {way}"][f"MSS {way}"] < math.inf
    smooth, *_, jittery = rows["LP-FS"].values()
    assert jittery["jitter, octaves"] > 3 * smooth["jitter, octaves"]
    rise = {way: jittery[f"MSS {way}"] - smooth[f"MSS {way}"] for way in synth.WAYS}
    assert rise["poles first"] > 2 * max(rise["as TD"], rise["by FS"], 0)


def test_the_order_of_poles_and_zeros_matters_only_while_the_filter_moves():
    def gap(patch):
        model = synth.Synth(48000)
        zeros_first = model(patch, 640)
        model.run("poles first")
        return (model(patch, 640) - zeros_first).abs().max()

    still = Patch(110.0, 0.1, torch.tensor([1000.0, 2.0], dtype=torch.float64).expand(20, 2))
    assert gap(still) < 1e-12
    assert gap(synth.with_jitter(still, 1)) > 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments",
    [
        "compressor --only FF-A --steps 20",
        "phaser --starts 1 --steps 3 --recipe-only",
        "synth --only LP-TD --steps 2",
    ],
)
def test_a_second_run_resumes_instead_of_training_again(arguments, tmp_path):
    def times_written():
        return {path: path.stat().st_mtime_ns for path in kept.iterdir()}

    (first,), _ = run(tmp_path, *arguments.split(), may_miss=True)
    (kept,) = tmp_path.glob(f"{arguments.split()[0]}-*")
    before = times_written()
    assert run(tmp_path, *arguments.split(), may_miss=True)[0] == [first]
    assert times_written() == before

    # As if the run had been stopped after its training, and before the trial was recorded.
    trial = kept / f"{first['case']}-seed0.json"
    trial.unlink()
    del before[trial]
    (resumed,), _ = run(tmp_path, *arguments.split(), may_miss=True)
    assert resumed["rows"] == first["rows"]
    assert before
    assert before.items() < times_written().items()
