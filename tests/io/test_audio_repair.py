"""Files whose headers mislead, read through `allpole apply` with a compressor that does nothing."""

import functools
import io
import struct
import warnings
from pathlib import Path

import numpy as np
import pytest
import soundfile
from hypothesis import strategies as st

from allpole import AllpoleWarning, FileError
from allpole._io.audio import AudioReader, read_audio
from allpole.cli._main import main
from allpole.models import Compressor, save
from support.fuzzing import fuzz, mutations

RATE = 48_000
# Each container's arguments, and its audio size's field: the name before it, offset and format.
SIZED = {
    "wav": (("WAV", "PCM_16"), b"data", 4, "<I"),
    "wavex": (("WAVEX", "PCM_24"), b"data", 4, "<I"),
    "rifx": (("WAV", "FLOAT", "BIG"), b"data", 4, ">I"),
    "rf64": (("RF64", "PCM_16"), b"ds64", 16, "<Q"),
    "w64": (("W64", "PCM_16"), b"data", 16, "<Q"),
    "aiff": (("AIFF", "PCM_16"), b"SSND", 4, ">I"),
    "aifc": (("AIFF", "FLOAT"), b"SSND", 4, ">I"),
    "caf": (("CAF", "PCM_16"), b"data", 4, ">Q"),
    "au": (("AU", "PCM_16"), b".snd", 8, ">I"),
}
MP3, VORBIS, OPUS = ("MP3", "MPEG_LAYER_III"), ("OGG", "VORBIS"), ("OGG", "OPUS")
FLAC = ("FLAC", "PCM_16")
KINDS = [MP3, VORBIS, OPUS, FLAC, *(row[0] for row in SIZED.values())]
ID3V2, ID3V1 = b"ID3\3\0\0\0\0\1\0" + bytes(128), b"TAG" + b"title".ljust(125)
# The MP3 decoder works in float32, and rounds its sums in another order after soundfile's seek.
MP3_ROUNDING = 8 * 2.0**-24
# The compressor's gain of 1 gathers a rounding a sample over its release of 100 ms.
GAIN_ROUNDING = 0.1 * RATE * 2.0**-52


@pytest.fixture(autouse=True)
def _model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(Compressor(RATE, ratio=1), "plain.json")


@functools.cache
def encode(container, subtype, endian="FILE", *, length=24_000, channels=2, rate=RATE, **options):
    """Encode a tone with a noisy start, whose first MP3 frames are much the largest."""
    x = 0.3 * np.sin(np.arange(length)[:, None] * np.array([0.05, 0.11])[:channels])
    x[: length // 8] += np.random.default_rng(0).uniform(-0.3, 0.3, x[: length // 8].shape)
    file = io.BytesIO()
    soundfile.write(file, x, rate, subtype, endian, container, **options)
    return file.getvalue()


def decode(content):
    return soundfile.read(io.BytesIO(content), always_2d=True)[0]


@pytest.fixture
def apply(capsys):
    """Return what `apply` read, having checked its warning and the length that it expected."""

    def run(content, *options, warning=""):
        Path("in").write_bytes(content)
        assert main(["apply", "plain.json", "in", "out.wav", "--subtype", "double", *options]) == 0
        said = " ".join(capsys.readouterr().err.split())
        assert warning in said if warning else not said
        samples = soundfile.read("out.wav", always_2d=True)[0]
        with AudioReader("in", quiet=True) as reader:
            assert reader.length == len(samples)
        return samples

    return run


def assert_same(found, expected, atol=GAIN_ROUNDING):
    np.testing.assert_allclose(found, expected, rtol=0, atol=atol)


def restate(name, change, tail=b""):
    """Return a file whose audio size is changed, and whose outer size is zero."""
    kind, marker, offset, code = SIZED[name]
    content = bytearray(encode(*kind))
    at = content.index(marker) + offset
    size = change(struct.unpack_from(code, content, at)[0])
    struct.pack_into(code, content, at, size % 256 ** struct.calcsize(code))
    if name not in ("caf", "au", "w64", "rf64"):
        content[4:8] = bytes(4)
    return bytes(content) + tail


def metadata(name, label):
    body = b"INFOISFT\4\0\0\0abc\0"
    if name == "w64":
        return label + bytes(range(12)) + struct.pack("<Q", 24 + len(body)) + body
    return label + struct.pack("<I" if name == "rf64" else SIZED[name][3], len(body)) + body


def with_total(content, total):
    return content[:22] + struct.pack(">I", total) + content[26:]


def without_xing(content):
    return content[content.index(content[:2], content.index(b"LAME") + 36) :]


@pytest.mark.parametrize("block", ["1000", "32768", "1000000"])
@pytest.mark.parametrize("kind", [MP3, VORBIS, OPUS, FLAC, ("AU", "PCM_16")], ids=str)
def test_blocks_equal_one_whole_read(kind, block, apply):
    content = encode(*kind, length=6 * RATE, channels=1)
    assert_same(
        apply(content, "--block", block),
        decode(content),
        MP3_ROUNDING if kind == MP3 else GAIN_ROUNDING,
    )


@pytest.mark.parametrize("tags", [(b"", b""), (ID3V2, ID3V1)], ids=["bare", "tagged"])
@pytest.mark.parametrize(("channels", "rate"), [(1, 48_000), (2, 44_100), (2, 22_050), (1, 8000)])
def test_mp3_without_a_xing_frame_is_read_to_its_end(channels, rate, tags, apply):
    content = encode(*MP3, length=100_000, channels=channels, rate=rate)
    found = apply(without_xing(content).join(tags))
    (frames,) = struct.unpack_from(">I", content, content.index(b"Xing") + 8)
    assert len(found) == frames * (1152 if rate > 24_000 else 576)
    delay = 576 + 529  # The encoder's and the decoder's, which only the Xing frame tells of.
    assert_same(found[delay:][:100_000], decode(content), MP3_ROUNDING)


@pytest.mark.skipif(not hasattr(soundfile.SoundFile, "bitrate_mode"), reason="needs soundfile 0.13")
def test_mp3_at_a_constant_bit_rate(apply):
    content = encode(*MP3, length=100_000, bitrate_mode="CONSTANT", compression_level=0.5)
    assert_same(apply(content, "--block", "777"), decode(content), MP3_ROUNDING)
    bare = without_xing(content)
    assert_same(apply(bare, "--block", "777"), decode(bare), MP3_ROUNDING)


@pytest.mark.parametrize(("frames", "warning"), [(0, ""), (5, "more audio")])
def test_mp3_with_a_stale_xing_frame(frames, warning, apply):
    content = bytearray(encode(*MP3))
    struct.pack_into(">I", content, content.index(b"Xing") + 8, frames)
    assert_same(apply(content, warning=warning), decode(encode(*MP3)), MP3_ROUNDING)


@pytest.mark.parametrize("kind", [MP3, VORBIS, OPUS], ids=str)
def test_joined_streams_are_read_in_turn(kind, apply):
    first, second = encode(*kind), encode(*kind, length=30_000)
    expected = np.concatenate([decode(first), decode(second)])
    assert_same(
        apply(first + ID3V1 + second), expected, MP3_ROUNDING if kind == MP3 else GAIN_ROUNDING
    )


@pytest.mark.parametrize("kind", [MP3, VORBIS, OPUS, *(row[0] for row in SIZED.values())], ids=str)
def test_cut_off_file_is_read_as_far_as_it_goes(kind, apply):
    content = encode(*kind, length=4 * RATE)
    found = apply(content[:-1001], warning="cut off")
    assert 2.5 * RATE < len(found) < 4 * RATE
    assert_same(
        found, decode(content)[: len(found)], MP3_ROUNDING if kind == MP3 else GAIN_ROUNDING
    )


@pytest.mark.parametrize(
    ("total", "warning"),
    [(0, ""), (8192, "more audio"), (23_999, "more audio"), (10**9, "cut off")],
)
def test_flac_with_a_wrong_total(total, warning, apply):
    content = encode(*FLAC)
    assert_same(apply(with_total(content, total), warning=warning), decode(content))


def test_flac_from_an_interrupted_recorder(apply):
    content = encode(*FLAC)
    found = apply(with_total(content, 0)[:-100], warning="not whole audio frames")
    assert_same(found, decode(content)[: 5 * 4096])


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        pytest.param(lambda size: size, "", id="right"),
        pytest.param(lambda size: 0, "", id="zero"),
        pytest.param(lambda size: -1, "", id="all ones"),
        pytest.param(lambda size: size - 4800, "more audio", id="stale"),
        pytest.param(lambda size: size + 4800, "cut off", id="too long"),
    ],
)
@pytest.mark.parametrize("name", SIZED)
def test_wrong_size_gives_all_the_audio_and_no_metadata(name, change, warning, apply):
    tails = [b"", ID3V2, ID3V1]
    if name != "au":
        tails += [metadata(name, b"LIST") + metadata(name, b"iXML"), metadata(name, b"own1")]
    for tail in tails:
        found = apply(restate(name, change, tail), warning=warning)
        assert_same(found, decode(encode(*SIZED[name][0])))


def test_stray_bytes_after_a_finished_wav_are_not_audio(apply):
    content = bytearray(encode("WAV", "PCM_16") + metadata("wav", b"own1"))
    struct.pack_into("<I", content, 4, len(content) - 8)
    assert_same(apply(content + bytes(range(200))), decode(content))


def test_wav_that_outgrew_its_header_has_its_true_length():
    size = (1 << 32) + 4000
    with Path("long.wav").open("wb") as file:
        file.write(restate("wav", lambda _: size)[:44])
        file.truncate(44 + size)  # Sparse, so it takes no room.
    with pytest.warns(AllpoleWarning, match="more audio"), AudioReader("long.wav") as reader:
        assert reader.length == size // 4


def test_what_cannot_be_read_to_its_end_is_refused():
    ogg = encode(*VORBIS, length=8 * RATE)
    last = ogg.rindex(b"OggS")
    for content, cause in [
        (ogg[: ogg.rindex(b"OggS", 0, last)] + ogg[last:], "audio is missing"),
        (ogg + encode(*VORBIS, channels=1), "channels change"),
        (encode(*MP3) + encode(*MP3, rate=44_100), "sample rate"),
        (2 * encode("WAV", "PCM_16"), "several files"),
    ]:
        Path("in").write_bytes(content)
        with pytest.raises(FileError, match=cause):
            read_audio("in")


SMALL_FILES = [encode(*kind, length=40) for kind in KINDS]
SMALL_FILES += [without_xing(encode(*MP3, length=6000)), with_total(encode(*FLAC, length=5000), 0)]


@fuzz(mutations(SMALL_FILES))
def test_damaged_audio_is_read_or_refused(content):
    Path("in").write_bytes(content)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AllpoleWarning)
        try:
            samples = read_audio("in").samples
        except FileError as error:
            samples = str(error)
    assert samples.startswith("cannot") if isinstance(samples, str) else np.isfinite(samples).all()


@fuzz(mutations(SMALL_FILES) | st.binary(max_size=64))
def test_damaged_audio_never_harms_the_output(capsys, content):
    Path("in").write_bytes(content)
    Path("out.wav").write_bytes(b"earlier work")
    code = main(["apply", "plain.json", "in", "out.wav"])
    assert "Traceback" not in capsys.readouterr().err
    if code:
        assert Path("out.wav").read_bytes() == b"earlier work"
    else:
        with AudioReader("in", quiet=True) as reader:
            assert 0 < soundfile.info("out.wav").frames <= reader.length
