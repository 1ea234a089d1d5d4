"""Model files as people edit them, files beyond the limits, and damaged files."""

import json
import re
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import soundfile
from hypothesis import strategies as st

import allpole
from allpole.cli import main
from allpole.models import Compressor, Phaser, load, save
from support.fuzzing import fuzz, mutations

STORED = sorted((Path(__file__).parents[1] / "release" / "7d702f5").glob("*.json"))
TEXTS = {path.stem: text for path in STORED if "allpole-model" in (text := path.read_text())}
COMPRESSOR, PHASER, LINE = (
    next(text for text in TEXTS.values() if f'"{field}"' in text)
    for field in ("taps", "drift_cycles", "notes")
)
EDITS = {
    "line comments": lambda text: text.replace("\n", " // it's {ratio: [1\n"),
    "hash comments": lambda text: "# Mine\n" + text.replace("\n", ' # 12" /*\r'),
    "block comments": lambda text: text.replace(":", "/** a: #1 \n **/:"),
    "trailing commas": lambda text: re.sub(r"(\s*[]}])", r",\1", text),
    "single quotes": lambda text: text.replace('"', "'"),
    "bare names": lambda text: re.sub(r'"(\w+)":', r"\1:", text),
    "capitals": str.upper,
    "title case": str.title,
    "quoted values": lambda text: re.sub(r"(?<=[ [])(-?\d[\d.e+-]*|true|false)", r'"\1"', text),
    "smart quotes": lambda text: re.sub(r'"(.*?)"', "\u201c\\1\u201d", text),
    "no-break spaces": lambda text: text.replace(" ", "\xa0"),
    "minus signs": lambda text: text.replace("-", "\u2212"),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.json"


def resaved(path, text, encoding="utf-8"):
    path.write_bytes(text.encode(encoding))
    save(load(path), path)
    return json.loads(path.read_text())


def changed(text, **parameters):
    document = json.loads(text)
    document["parameters"] |= parameters
    return json.dumps(document)


@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize("name", TEXTS)
def test_an_edited_file_gives_the_clean_files_model(path, name, edit):
    edited = EDITS[edit](TEXTS[name])
    assert edited != TEXTS[name]
    assert resaved(path, edited) == resaved(path, TEXTS[name])


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_a_comment_may_be_in_any_encoding(path, encoding):
    assert resaved(path, "// Café\r\n" + COMPRESSOR, encoding) == resaved(path, COMPRESSOR)


def test_a_number_in_quotes_is_for_files_only(path):
    path.write_text(changed(COMPRESSOR, ratio="4", inverted="False"))
    assert load(path).settings()["ratio"] == pytest.approx(4, rel=1e-12)
    assert load(path).inverted is False
    path.write_text(PHASER)
    with pytest.raises(allpole.ArgumentError, match="without quotes"):
        load(path).feedback = "0.5"
    with pytest.raises(allpole.ArgumentError, match="without quotes"):
        Phaser(48000, sweep_hz=["100", "200"])


@pytest.mark.parametrize("start", ["", "// Edited\n"])
@pytest.mark.parametrize(
    ("new", "message"),
    [
        ('"ratio": 4, "ratio": 5', '"ratio" appears twice'),
        ('"ratio": 4, "RATIO": 5', '"ratio" appears twice'),
        ("ratio: 4, 'r\\u0061tio' /**/ : 5", '"ratio" appears twice'),
        ("ratio: 4, knee: 5", '"parameters.knee" is not a field'),
        ('"ratio": nan', "parameters.ratio is NaN"),
        ('"ratio": Infinity', "parameters.ratio is Infinity"),
        ('"ratio": "inf"', 'parameters.ratio is "inf"'),
        ('"ratio": "4,5"', "parameters.ratio .* decimal point"),
        ('"ratio": "4:1"', 'parameters.ratio is "4:1"'),
        ('"ratio": 4 dB', "broken at line .*'dB,' is unexpected"),
        ('"ratio": 4 /* ', "never closed"),
        ('"ratio": ' + "[" * 100_000, "more than 16 levels"),
    ],
    ids=lambda text: text[:24],
)
def test_a_mistake_is_named(path, start, new, message):
    path.write_text(start + re.sub(r'"ratio": [\d.]+', lambda _: new, COMPRESSOR))
    with pytest.raises(allpole.FileError, match=message):
        load(path)


def one_note(**fields):
    return [json.loads(LINE)["parameters"]["notes"][0] | fields]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: changed(COMPRESSOR, taps=[0] * 2_000_000), "taps has 2,000,000 .* is 65,536"),
        (lambda: changed(PHASER, shelf_hz=[1] * 65), "shelf_hz has 65 .* is 64"),
        (lambda: changed(PHASER, sweep_hz=[1] * 65_537), "sweep_hz .* is 65,536"),
        (lambda: changed(PHASER, drift_cycles=[0] * 65_537), "drift_cycles .* is 65,536"),
        (lambda: changed(LINE, notes=[{}] * 100_001), "notes .* is 100,000"),
        (lambda: changed(LINE, notes=one_note(q=[1] * 131_073)), "q has .* is 131,072"),
        (lambda: changed(LINE, length_samples=2**29 + 1), "length_samples .* most 536870912"),
        (lambda: changed(LINE, hop_samples=2**22 + 1), "hop_samples .* most 4194304"),
        (
            lambda: changed(LINE, length_samples=2**27, notes=one_note(duration_s=1e6)),
            "is 4,194,304; shorten",
        ),
        (lambda: COMPRESSOR + " " * 2**28, "larger than 256 MiB"),
        (lambda: "[" + "0," * 15_000_001 + "0]", "15,000,000 values"),
        (lambda: "[" + "{}," * 5_000_000 + "0]", "5,000,000 quotes"),
    ],
)
def test_a_size_beyond_a_limit_is_refused_with_the_limit(path, make, message):
    path.write_text(make())
    with pytest.raises(allpole.FileError, match=message):
        load(path)


def test_save_has_the_limits_of_load(path, monkeypatch):
    save(Compressor(48000, taps=np.ones(65_536)), path)
    with pytest.raises(allpole.ArgumentError, match="limit is 65,536"):
        save(Compressor(48000, taps=np.ones(65_537)), path)
    assert load(path).taps.shape == (65_536,)
    monkeypatch.setattr("allpole.models._text.MOST_BYTES", 100)
    with pytest.raises(allpole.ArgumentError, match="cannot be saved: it is larger"):
        save(Compressor(48000), path)


VALUES = st.recursive(
    st.floats() | st.integers() | st.floats().map(str) | st.text(max_size=5) | st.booleans(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner),
    max_leaves=4,
)


@st.composite
def with_a_changed_value(draw):
    document = json.loads(TEXTS[draw(st.sampled_from(list(TEXTS)))])
    parent = document if draw(st.integers(0, 4)) == 4 else document["parameters"]
    while True:
        key = draw(
            st.sampled_from(list(parent) if isinstance(parent, dict) else range(len(parent)))
        )
        if not isinstance(parent[key], dict | list) or draw(st.booleans()):
            break
        parent = parent[key]
    parent[key] = draw(st.floats() | st.none() | VALUES)
    return draw(st.sampled_from([b"", b"// Edited\n"])) + json.dumps(document).encode()


GOOD = [edit(text).encode() for text in TEXTS.values() for edit in (str, *EDITS.values())]
DAMAGED = mutations(GOOD) | with_a_changed_value()


@pytest.mark.filterwarnings("ignore")
@fuzz(DAMAGED)
def test_any_file_gives_a_model_or_a_file_error(path, content):
    path.write_bytes(content)
    with suppress(allpole.FileError):
        assert load(path).kind in ("compressor", "phaser", "synth")


@fuzz(DAMAGED)
def test_apply_replaces_its_output_whole_or_not_at_all(path, capsys, content):
    dry, wet = path.with_name("dry.wav"), path.with_name("wet.wav")
    soundfile.write(dry, np.sin(np.arange(200)) / 4, 8000)
    wet.write_bytes(b"an earlier take")
    path.write_bytes(content)
    code, message = main(["apply", str(path), str(dry), str(wet)]), capsys.readouterr().err
    if code == 0:
        audio, _ = soundfile.read(wet)
        assert audio.shape == (200,)
        assert np.isfinite(audio).all()
    else:
        assert wet.read_bytes() == b"an earlier take"
        assert "error" in message
        assert "Traceback" not in message
    assert set(path.parent.iterdir()) == {path, dry, wet}
