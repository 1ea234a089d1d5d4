import struct

import numpy as np
import pytest
import soundfile

from allpole import FileError
from allpole._io import audio
from allpole._io.audio import AudioReader, audio_writer, check_audio_output, read_audio, write_audio

STEREO = 0.5 * np.sin(np.arange(1000) * np.array([[0.05], [0.11]]))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    ("container", "subtype", "endian", "step"),
    [
        ("WAV", "PCM_U8", "FILE", 2**-7),
        ("WAV", "ULAW", "FILE", 2**-5),
        ("WAV", "PCM_16", "FILE", 2**-15),
        ("WAV", "PCM_24", "BIG", 2**-23),
        ("WAV", "FLOAT", "BIG", 2**-24),
        ("WAVEX", "PCM_32", "FILE", 2**-31),
        ("WAVEX", "DOUBLE", "FILE", 0),
        ("RF64", "PCM_24", "FILE", 2**-23),
        ("AIFF", "PCM_16", "FILE", 2**-15),
        ("FLAC", "PCM_24", "FILE", 2**-23),
    ],
)
def test_every_layout_reads_at_the_same_scale(container, subtype, endian, step):
    soundfile.write("in.wav", STEREO.T, 1234, subtype, endian, container)
    samples, sample_rate = read_audio("in.wav")
    assert (samples.dtype, sample_rate) == (np.float64, 1234)
    np.testing.assert_allclose(samples, STEREO, rtol=0, atol=step)


def test_an_editors_own_chunks_are_passed_over(folder):
    def chunk(name, body):
        return name + struct.pack("<I", len(body)) + body + b"\0" * (len(body) % 2)

    chunks = [
        chunk(b"JUNK", b"odd"),
        chunk(b"fmt ", struct.pack("<HHIIHH", 1, 1, 8000, 16000, 2, 16)),
        chunk(b"data", struct.pack("<2h", 16384, -32768)),
        chunk(b"iXML", b"<BWFXML/>"),
    ]
    (folder / "in.wav").write_bytes(chunk(b"RIFF", b"WAVE" + b"".join(chunks)))
    assert read_audio("in.wav").samples.tolist() == [[0.5, -1.0]]


@pytest.mark.parametrize("size", [1, 333, 1000, 10**12])
def test_blocks_join_into_the_file(size):
    write_audio("in.wav", STEREO, 8000, subtype="double")
    with AudioReader("in.wav") as reader:
        assert (reader.channels, reader.length) == (2, 1000)
        blocks = list(reader.blocks(size))
    assert blocks[0].shape == (2, min(size, 1000))
    np.testing.assert_array_equal(np.concatenate(blocks, axis=-1), STEREO)


@pytest.mark.parametrize(
    ("samples", "cause"), [([], "no samples"), ([0, 0, np.nan], "sample 2 is NaN")]
)
def test_unusable_samples_are_named(samples, cause):
    soundfile.write("in.wav", np.array(samples, float), 8000, "FLOAT")
    with pytest.raises(FileError, match=cause):
        read_audio("in.wav")


@pytest.mark.parametrize("name", ["text.wav", "text.raw"])
def test_other_files_are_not_audio(name, folder):
    (folder / name).write_text("a shopping list")
    with pytest.raises(FileError, match="not audio"):
        read_audio(name)


def test_cut_off_flac_is_reported(folder):
    write_audio("in.flac", np.random.default_rng(0).uniform(-1, 1, 50_000), 8000)
    (folder / "in.flac").write_bytes((folder / "in.flac").read_bytes()[:70_000])
    with pytest.raises(FileError, match="damaged"):
        read_audio("in.flac")


@pytest.mark.parametrize(
    ("name", "container", "subtype"),
    [
        ("out.wav", "WAV", "FLOAT"),
        ("-", "WAV", "FLOAT"),
        ("größe [1].WAV", "WAV", "FLOAT"),
        ("out.aif", "AIFF", "FLOAT"),
        ("out.flac", "FLAC", "PCM_24"),
        ("out.ogg", "OGG", "VORBIS"),
    ],
)
def test_suffix_picks_the_format(name, container, subtype, folder):
    write_audio(name, STEREO, 44100)
    info = soundfile.info(folder / name)
    assert (info.format, info.subtype) == (container, subtype)
    assert read_audio(name).samples.shape == STEREO.shape


def test_float_keeps_levels_above_full_scale():
    write_audio("out.wav", np.array([3.0, -0.25]), 8000)
    assert read_audio("out.wav").samples.tolist() == [[3.0, -0.25]]


def test_wav_too_long_for_its_header_becomes_rf64():
    with audio_writer("out.wav", 8000, channels=2, length=audio._WAV_LIMIT_BYTES // 4) as write:
        write(STEREO)
    assert soundfile.info("out.wav").format == "RF64"


@pytest.mark.parametrize(
    ("name", "samples", "cause"),
    [
        ("out.flac", [2.0], r"\+6.02 dBFS"),
        ("out.wav", [np.nan], "not finite"),
        ("out.wav", [1e300], "not finite"),
        ("out.flac", [[0.0]] * 9, "9 channel"),
        ("out.txt", [0.0], "not a known audio format"),
    ],
)
def test_refused_write_leaves_no_file(name, samples, cause, folder):
    with pytest.raises(FileError, match=cause):
        write_audio(name, np.array(samples), 8000)
    assert not list(folder.iterdir())


def test_unknown_subtype_is_refused_before_any_work():
    with pytest.raises(FileError, match=r"no sample format FLOAT; use one of .*PCM_24"):
        check_audio_output("out.flac", subtype="FLOAT")
