"""The built plug-ins, in hosts: pedalboard for VST3, lilv for LV2, and one of our own for CLAP."""

import ctypes
import os
import re
import shutil
import struct
import subprocess
from functools import cache

import numpy as np
import pedalboard
import pytest
import soundfile
from scipy import signal

from allpole.cli import main
from allpole.models import Compressor, load, save
from support.compressor_takes import DESIGNS, FURTHER, esr, plucks
from support.export_hosts import (
    DPF,
    RELEASE,
    as_script,
    compile_host,
    export,
    needs_dpf,
    own_notes,
    play,
)
from support.export_hosts.random_models import line

pytestmark = [needs_dpf, pytest.mark.slow, pytest.mark.xdist_group("plugins")]
needs_lilv = pytest.mark.skipif(not shutil.which("lv2apply"), reason="apt install lilv-utils")

# Or loading a synth would spend most of a minute on the 2,080 MIDI controllers that DPF lists.
pedalboard._pedalboard.PARAMETER_NAME_REGEXES_TO_IGNORE.add(re.compile("MIDI Ch"))

NEW = {
    "peak": Compressor(44100, **DESIGNS["lookahead"] | FURTHER | {"link": "maximum", "mix": 0.7}),
    "rms": Compressor(48000, **DESIGNS["knee"] | {"link": "average"}),
    "slides": line(np.random.default_rng(4), 1),
}
NEW["peak"].offset_samples = -3
EFFECTS = [
    "compressor",
    "compressor-paper",
    "phaser",
    "phaser-drift",
    "phaser-paper",
    "peak",
    "rms",
]
STEREO = np.stack([plucks(0.3, 44100), plucks(0.3, 44100, seed=1)]).astype(np.float32)
NAME = """-o "Jörg's" $(x) \\ ??! <b>"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plugins")
    for path in RELEASE.glob("*.json"):
        shutil.copy(path, folder)
    for name, model in NEW.items():
        save(model, folder / f"{name}.json")
    return folder


@pytest.fixture(scope="module")
def build(folder):
    @cache
    def build(model, format):
        (folder / model).mkdir(exist_ok=True)
        return export(folder / f"{model}.json", folder / model / f"{NAME}.{format}")

    return build


@pytest.fixture(scope="module")
def clap_host(folder):
    return compile_host("clap_host.cpp", folder, f"-I{DPF}/src", "-ldl")


def applied(folder, model, rate):
    soundfile.write(folder / "in.wav", STEREO.T, rate, "FLOAT")
    assert main(["apply", *(str(folder / n) for n in (f"{model}.json", "in.wav", "out.wav"))]) == 0
    return soundfile.read(folder / "out.wav")[0].T


@pytest.mark.parametrize("model", EFFECTS)
def test_an_effects_vst3_equals_apply(model, build, folder):
    plugin = pedalboard.load_plugin(str(build(model, "vst3")))
    for rate in (44100, 96000):
        expected = applied(folder, model, rate)
        for block in (1, 61, 2048):
            assert esr(plugin(STEREO, rate, buffer_size=block), expected) < 1e-8


def test_a_host_shows_turns_and_saves_the_knobs(build, folder):
    first, second = (pedalboard.load_plugin(str(build("rms", "vst3"))) for _ in range(2))
    assert first.name == NAME.replace("ö", "o")
    assert (first.threshold_db, first.ratio, first.knee_db) == pytest.approx((-24, 4, 10))
    first.makeup_db = -9
    quiet = first(STEREO, 44100)
    assert esr(quiet, applied(folder, "rms", 44100) * 10 ** (-12 / 20)) < 1e-8
    second.raw_state = first.raw_state
    assert esr(second(STEREO, 44100), quiet) < 1e-8
    second.bypass = True
    np.testing.assert_array_equal(second(STEREO, 44100), STEREO)


@pytest.mark.parametrize("model", ["line-lowpass", "line-biquad", "slides"])
def test_a_synths_vst3_plays_its_line(model, build, folder):
    line, plugin = load(folder / f"{model}.json"), pedalboard.load_plugin(str(build(model, "vst3")))
    rate, expected = line.sample_rate, line().numpy()
    messages = [(bytes(message), (sample + 0.25) / rate) for sample, message in own_notes(line)]
    for block in (61, 2048):
        y = plugin(messages, (line.length + 0.5) / rate, rate, buffer_size=block)
        ours, theirs = (abs(signal.stft(audio)[2]) for audio in (y[0], expected))
        assert np.linalg.norm(ours - theirs) < 0.05 * np.linalg.norm(theirs)
        assert esr(y[1], expected) < 1e-8  # So each event landed on its sample.


def lilv(bundle, program, *arguments):
    environment = os.environ | {"LV2_PATH": str(bundle.parent)}
    uri = subprocess.check_output("lv2ls", env=environment, text=True).strip()
    return subprocess.check_output([program, *arguments, uri], env=environment, text=True)


@needs_lilv
def test_the_lv2_runs_in_lv2apply(build, folder):
    bundle, expected = build("peak", "lv2"), applied(folder, "peak", 44100)
    assert f"Name:              {NAME}\n" in lilv(bundle, "lv2info")
    files = "-i", folder / "in.wav", "-o", folder / "lv2.wav"
    for knob, wanted in ((("ratio", "4"), expected), (("enabled", "0"), STEREO)):
        lilv(bundle, "lv2apply", *files, "-c", *knob)
        latency = 110 + 3
        assert (
            esr(soundfile.read(folder / "lv2.wav")[0].T[:, latency:], wanted[:, :-latency]) < 1e-8
        )


@needs_lilv
def test_the_synths_lv2_plays_midi_on_the_ports_that_it_describes(build, folder):
    bundle, line = build("line-lowpass", "lv2"), load(folder / "line-lowpass.json")
    pointer, uris = ctypes.c_void_p, [b"", b"http://lv2plug.in/ns/ext/midi#MidiEvent"]

    @ctypes.CFUNCTYPE(ctypes.c_uint32, pointer, ctypes.c_char_p)
    def map_uri(_, uri):
        uris.append(uri)
        return uris.index(uri)

    urid_map = (pointer * 2)(None, ctypes.cast(map_uri, pointer))
    feature = (ctypes.c_char_p * 2)(
        b"http://lv2plug.in/ns/ext/urid#map", ctypes.addressof(urid_map)
    )
    library = ctypes.CDLL(str(bundle / "plugin.so"))
    library.lv2_descriptor.restype = ctypes.POINTER(pointer)
    table = library.lv2_descriptor(0)

    def call(index, *arguments):
        return pointer(ctypes.CFUNCTYPE(pointer, *map(type, arguments))(table[index])(*arguments))

    features = (pointer * 2)(ctypes.addressof(feature), None)
    handle = call(1, table, ctypes.c_double(line.sample_rate), ctypes.c_char_p(b"."), features)
    events = b"".join(struct.pack("qII3B5x", at, 3, 1, *midi) for at, midi in own_notes(line))
    buffers = []
    for index, port in enumerate(lilv(bundle, "lv2info").split("\tPort ")[1:]):
        if "AtomPort" in port:
            buffers.append(np.frombuffer(struct.pack("I12x", 8 + len(events)) + events))
        else:
            start = port.split("Default:")[1].split()[0] if "Default:" in port else 0
            buffers.append(np.full(line.length, float(start), np.float32))
        call(2, handle, ctypes.c_uint32(index), pointer(buffers[-1].ctypes.data))
    call(3, handle)
    call(4, handle, ctypes.c_uint32(line.length))
    assert esr(buffers[1], line().numpy()) < 1e-8
    call(6, handle)


def test_the_clap_equals_apply_and_reports_its_latency(build, folder, clap_host):
    x = np.hstack([STEREO[:, :500], STEREO, np.zeros((2, 300))])
    y, latency = play(
        clap_host, build("peak", "clap"), 96000, [500, "reset", 61, x.shape[1] - 561], x
    )
    assert latency == 240 + 7
    assert esr(y[:, 500 + latency :][:, : STEREO.shape[1]], applied(folder, "peak", 96000)) < 1e-8


@pytest.mark.parametrize("restart", ["reset", "play"])
def test_the_synth_goes_back_to_its_first_note(restart, build, folder, clap_host):
    line = load(folder / "line-lowpass.json")
    before = ["midi 144 60 100", 10, "midi 128 60 0", 4000, restart]
    script = [step for step in as_script(own_notes(line), line.length) if step != 0]
    y, _ = play(clap_host, build("line-lowpass", "clap"), line.sample_rate, before + script)
    assert esr(y[0, 4010:], line().numpy()) < 1e-8


@pytest.mark.parametrize(
    ("model", "format", "symbols"),
    [
        ("rms", "vst3", {"GetPluginFactory", "ModuleEntry", "ModuleExit"}),
        ("peak", "clap", {"clap_entry"}),
        ("peak", "lv2", {"lv2_descriptor"}),
    ],
)
def test_a_library_exports_its_entry_points_alone(model, format, symbols, build):
    path = build(model, format)
    (library,) = path.rglob("*.so") if path.is_dir() else [path]
    listing = subprocess.check_output(["nm", "-D", "--defined-only", library], text=True)
    assert {row.split()[-1] for row in listing.splitlines()} == symbols
