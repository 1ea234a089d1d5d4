"""How the phaser's experiment finds its cases, retries, and judges the result."""

import argparse

import pytest
import soundfile

from _paper import phaser
from allpole.models import PaperPhaser, save
from support.phaser_pedals import RATE, noise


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
    monkeypatch.setattr(phaser, "holds_undamped", lambda take, run: next(verdicts))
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


@pytest.mark.parametrize(("ours", "count"), [(2.4, 0), (2.6, 1), (float("nan"), 1)])
def test_an_error_far_above_the_published_models_is_a_miss(args, ours, count):
    rows = {"TD": {phaser.WHOLE: ours}, "published": {phaser.WHOLE: 2.0}}
    assert len(phaser.misses(args, [{"case": "A", "seed": 0, "rows": rows}])) == count
