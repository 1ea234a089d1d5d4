"""How the phaser's experiment finds its cases, retries, and judges the result."""

import argparse

import pytest
import soundfile
import torch

from _paper import phaser
from allpole.models import PaperPhaser, save
from support.phaser_pedals import RATE, esr, noise


def test_the_made_up_recordings_are_the_same_each_time(tmp_path):
    contents = []
    for _ in range(2):
        phaser.make_up(tmp_path)
        contents.append({path.name: path.read_bytes() for path in tmp_path.iterdir()})
    assert contents[0] == contents[1]
    assert phaser.cases(argparse.Namespace(recordings=tmp_path)) == ["simulated"]


@pytest.fixture
def args(tmp_path):
    seconds = {"dry_0.1s": 0.2, "dry_0.3s": 0.4, "wet_B": 0.2, "wet_F": 0.4, "wet_new": 0.4}
    for name, length in seconds.items():
        soundfile.write(tmp_path / f"{name}.flac", noise(length), RATE)
    save(PaperPhaser(RATE, hop_ms=25), tmp_path / "published_new.json")
    (tmp_path / "kept").mkdir()
    options = {"hop_ms": None, "steps": 3, "starts": 2, "recipe_only": False}
    return argparse.Namespace(recordings=tmp_path, kept=tmp_path / "kept", **options)


def test_the_files_give_the_cases_their_inputs_and_their_hops(args):
    takes = {case: phaser.read_take(args.recordings, case, None) for case in phaser.cases(args)}
    found = {case: (take.chirp_samples, take.hop_ms) for case, take in takes.items()}
    assert found == {"B": (800, 40), "F": (2400, 160), "new": (2400, 25)}
    with pytest.raises(SystemExit, match="must hold wet_NAME"):
        phaser.cases(argparse.Namespace(recordings=args.kept))


def test_fs_gets_the_start_of_least_loss_and_a_failed_round_brings_another(args, monkeypatch):
    calls, losses, verdicts = [], iter([0.5, 0.4, 0.4, 0.1, 0.3]), iter([False, True])

    def train(take, start, steps, method):
        calls.append((method, steps, start["parameters"]))
        return start | {"loss": next(losses, 1)}

    monkeypatch.setattr(phaser, "train", train)
    monkeypatch.setattr(phaser, "has_succeeded", lambda take, run: next(verdicts))
    monkeypatch.setattr(phaser, "fit", lambda take: {phaser.RATE: 1})
    rows = phaser.trial(args, "new", 0)
    assert (rows["TD"]["starts"], rows["TD"]["start kept"]) == (4, 3)
    third = calls[3][2]
    given = [call[:2] for call in calls if call[2] == third]
    assert given == [("TD", 2), ("TD", 1), ("FS", 2), ("FS", 1)]

    calls.clear()
    verdicts = iter([False, True])
    assert phaser.trial(args, "new", 0) == rows
    assert calls == []


@pytest.mark.parametrize(
    ("changes", "succeeds"), [({}, True), ({"amplitude": 0}, False), ({"sigma": 2}, False)]
)
def test_a_run_fails_if_it_does_no_better_than_a_still_filter_or_needs_its_damping(
    changes, succeeds
):
    torch.manual_seed(0)
    pedal = PaperPhaser(RATE, rate_hz=3, sigma=changes.get("sigma", 0), depth=2, bias=-0.6)
    dry = torch.tensor(noise(1))
    wet = pedal(dry).detach() + 0.02 * torch.tensor(noise(1, seed=1))
    pedal.amplitude = changes.get("amplitude", 1)
    run = phaser.as_run(pedal, esr(pedal(dry).detach(), wet))
    assert phaser.has_succeeded(phaser.Take(dry, wet, RATE, RATE, 10, None), run) is succeeds


@pytest.mark.parametrize(("ours", "count"), [(2.4, 0), (2.6, 1), (float("nan"), 1)])
def test_an_error_far_above_the_published_models_is_a_miss(args, ours, count):
    rows = {"TD": {phaser.WHOLE: ours}, "published": {phaser.WHOLE: 2.0}}
    assert len(phaser.misses(args, [{"case": "A", "seed": 0, "rows": rows}])) == count
