"""How a host of each format lists a plug-in's knobs, saves them, and plays from what it saved.

Editing `performance` changes what the stored sounds mean.
"""

import base64
import ctypes
import json
import os
import re
import struct
import subprocess
from ctypes import byref, c_char_p, c_double, c_int32, c_uint32, c_void_p
from typing import NamedTuple
from unittest import mock

import numpy as np
import pedalboard

from support import export_hosts

from .playing import OTHER_RATE

# Or loading a synth would spend most of a minute on the 2,080 MIDI controllers that DPF lists.
pedalboard._pedalboard.PARAMETER_NAME_REGEXES_TO_IGNORE.add(re.compile("MIDI Ch"))

LENGTH, PADDED_LENGTH = 800, 900  # The rest leaves room for a plug-in's latency.
# The second key goes down while the first is held, so it slides.
KEYS = [(20, (0x90, 45, 100)), (250, (0x90, 50, 80)), (300, (0x80, 45, 0)), (700, (0x80, 50, 0))]
# By name, which the formats share. Each differs from every stored model's own value.
TURNS = {
    "Threshold": -30,
    "Ratio": 3,
    "Attack": 8,
    "Release": 80,
    "Knee": 4,
    "Makeup": -3,
    "Amount": 0.9,
    "Mix": 75,
    "Rate": 4,
    "Feedback": -0.25,
    "Sweep Low": 300,
    "Sweep High": 2500,
    "Depth": 0.4,
    "Bias": 0.1,
    "Patch": 2,
    "Cutoff": -0.5,
    "Resonance": 150,
    "Decay": 200,
    "Drive": 6,
    "Slide": 20,
    "Volume": -3,
}


class Performance(NamedTuple):
    """What a plug-in is given: stereo audio for an effect, and MIDI for a synth."""

    audio: np.ndarray
    keys: list

    @property
    def script(self):
        return export_hosts.as_script(self.keys, PADDED_LENGTH)


def performance(model, x):
    is_synth = json.loads(model.read_text())["model"] == "synth"
    return Performance(x[:, :PADDED_LENGTH].copy(), KEYS if is_synth else [])


def turns(knobs):
    """Return where to turn each knob but the bypass, by its ID."""
    return {knob["id"]: TURNS[knob["name"]] for knob in knobs if knob["name"] in TURNS}


def build(model, format, folder):
    """Export a plug-in. Optimising would take most of the time, and change no result."""
    (folder / format).mkdir(parents=True)
    compiler = folder / format / "compile"
    compiler.write_text('#!/bin/sh\nexec g++ "$@" -O0\n')
    compiler.chmod(0o755)
    (folder / format / "plugins").mkdir()
    with mock.patch.dict(os.environ, CXX=str(compiler)):
        return export_hosts.export(model, folder / format / "plugins" / f"Pinned.{format}")


def follow(program, plugin, values, performance):
    """Turn knobs and play, in a host that follows a script."""
    script = [*(f"turn {knob} {value}" for knob, value in values.items()), *performance.script]
    return _aligned(*export_hosts.play(program, plugin, OTHER_RATE, script, performance.audio))


def _aligned(sound, latency):
    return np.float32(sound)[:, latency : latency + LENGTH]


def _knob(id, index, name, numbers, **rest):
    least, most, default = (float(f"{float(number):.6g}") for number in numbers)
    return {
        "id": id,
        "index": index,
        "name": name,
        **rest,
        "range": [least, most],
        "default": default,
    }


def _call(table, index, *arguments, result=c_void_p):
    """Call one of a C table's functions."""
    function = ctypes.cast(table, ctypes.POINTER(c_void_p))[index]
    return ctypes.CFUNCTYPE(result)(function)(*arguments)


class Vst3:
    """pedalboard saves and plays. It shows no IDs, so `describe` asks the library itself."""

    COMPONENT = bytes.fromhex("E831FF31F2D54301928EBBEE25697802")
    CONTROLLER = bytes.fromhex("DCD7BBE37742448DA874AACC979C759E")
    KNOB_INFO, IS_HIDDEN = struct.Struct("I256s256s256sidii"), 16
    # Places in the tables of an object, the factory, a component and a controller.
    QUERY, RELEASE, INITIALIZE, TERMINATE = 0, 2, 3, 4
    CLASS_INFO, CREATE = 5, 6
    COUNT, INFO, TO_PLAIN = 8, 9, 12

    def describe(self, path):
        library = ctypes.CDLL(str(next(path.rglob("*.so"))))
        library.ModuleEntry(None)
        library.GetPluginFactory.restype = c_void_p
        factory = c_void_p(library.GetPluginFactory())
        component, controller, info = c_void_p(), c_void_p(), ctypes.create_string_buffer(116)
        self._ask(factory, self.CLASS_INFO, 0, info)
        self._ask(factory, self.CREATE, info, self.COMPONENT, byref(component))
        self._ask(component, self.INITIALIZE, None)
        self._ask(component, self.QUERY, self.CONTROLLER, byref(controller))
        knobs = list(self._knobs(controller))
        self._ask(controller, self.RELEASE)
        self._ask(component, self.TERMINATE)
        self._ask(component, self.RELEASE)
        self._ask(factory, self.RELEASE)
        library.ModuleExit()
        return {"id": info.raw[:16].hex(), "knobs": knobs}

    def save(self, path, knobs, turns, performance):
        plugin = pedalboard.load_plugin(str(path))
        for knob in knobs:
            if knob["id"] in turns:
                least, most = knob["range"]
                share = (turns[knob["id"]] - least) / (most - least)
                plugin._get_parameter(knob["name"]).raw_value = share
        self._perform(plugin, performance)  # A host hands its changes over with a block.
        return base64.b64encode(plugin.raw_state).decode()

    def play(self, path, state, performance):
        plugin = pedalboard.load_plugin(str(path))
        plugin.raw_state = base64.b64decode(state)
        return _aligned(self._perform(plugin, performance), 0)

    def _perform(self, plugin, performance):
        if not performance.keys:
            return plugin(performance.audio, OTHER_RATE)
        messages = [(bytes(midi), (at + 0.25) / OTHER_RATE) for at, midi in performance.keys]
        return plugin(messages, PADDED_LENGTH / OTHER_RATE, OTHER_RATE)

    def _knobs(self, controller):
        info = ctypes.create_string_buffer(self.KNOB_INFO.size)
        for index in range(self._ask(controller, self.COUNT)):
            self._ask(controller, self.INFO, index, info)
            id, name, _, unit, steps, default, _, flags = self.KNOB_INFO.unpack(info)
            if not flags & self.IS_HIDDEN:
                name, unit = (text.decode("utf-16").rstrip("\0") for text in (name, unit))
                numbers = [
                    self._ask(controller, self.TO_PLAIN, id, c_double(share), result=c_double)
                    for share in (0, 1, default)
                ]
                yield _knob(id, index, name, numbers, unit=unit, steps=steps)

    @staticmethod
    def _ask(instance, index, *arguments, result=c_int32):
        table = c_void_p.from_address(instance.value)
        return _call(table, index, instance, *arguments, result=result)


class Clap:
    """The first CLAPs saved no state. What a project holds of them is automation, by knob ID."""

    def __init__(self):
        self._program = None

    def describe(self, path):
        command = [self._host(path), path, str(OTHER_RATE), os.devnull]
        listing = subprocess.run(command, input="list", capture_output=True, text=True, check=True)
        id, *rows = listing.stdout.splitlines()
        knobs = [
            _knob(int(knob), index, name, numbers, symbol=symbol)
            for index, (knob, symbol, name, *numbers) in enumerate(row.split("\t") for row in rows)
        ]
        return {"id": id, "knobs": knobs}

    def save(self, path, knobs, turns, performance):
        return turns

    def play(self, path, state, performance):
        return follow(self._host(path), path, state, performance)

    def _host(self, path):
        if self._program is None:
            flags = f"-I{export_hosts.DPF}/src", "-ldl"
            self._program = export_hosts.compile_host("clap_host.cpp", path.parent, *flags)
        return self._program


class Lv2:
    """A host saves the value of each control port under its symbol, which serves as the ID."""

    INSTANTIATE, CONNECT, ACTIVATE, RUN, CLEAN_UP = 1, 2, 3, 4, 6

    def describe(self, path):
        environment = os.environ | {"LV2_PATH": str(path.parent)}
        uri = subprocess.check_output("lv2ls", env=environment, text=True).strip()
        listing = subprocess.check_output(["lv2info", uri], env=environment, text=True)
        ports, knobs = [], []
        for index, text in enumerate(listing.split("\tPort ")[1:]):
            port = dict(re.findall(r"(\w+): +(.*)", text))
            ports.append(port["Symbol"])
            if "Default" in port:
                numbers = port["Minimum"], port["Maximum"], port["Default"]
                knobs.append(_knob(port["Symbol"], index, port["Name"], numbers))
        return {"id": uri, "ports": ports, "knobs": knobs}

    def save(self, path, knobs, turns, performance):
        return {knob["id"]: knob["default"] for knob in knobs} | turns

    def play(self, path, state, performance):
        record = self.describe(path)
        values = {knob["id"]: knob["default"] for knob in record["knobs"]} | state
        values |= dict(zip(("input_left", "input_right"), performance.audio, strict=True))
        buffers = {
            port: np.full(PADDED_LENGTH, values.get(port, 0), np.float32)
            for port in record["ports"]
        }
        uris = [b"", b"http://lv2plug.in/ns/ext/midi#MidiEvent"]
        if performance.keys:
            events = b"".join(struct.pack("qII3B5x", at, 3, 1, *m) for at, m in performance.keys)
            buffers["events"] = np.frombuffer(struct.pack("I12x", 8 + len(events)) + events)

        @ctypes.CFUNCTYPE(c_uint32, c_void_p, c_char_p)
        def map_uri(_, uri):
            uris.append(uri)
            return uris.index(uri)

        urid_map = (c_void_p * 2)(None, ctypes.cast(map_uri, c_void_p))
        feature = (c_char_p * 2)(b"http://lv2plug.in/ns/ext/urid#map", ctypes.addressof(urid_map))
        features = (c_void_p * 2)(ctypes.addressof(feature), None)
        library = ctypes.CDLL(str(next(path.glob("*.so"))))
        library.lv2_descriptor.restype = ctypes.POINTER(c_char_p)
        table = library.lv2_descriptor(0)
        assert table[0].decode() == record["id"]
        plugin = c_void_p(
            _call(table, self.INSTANTIATE, table, c_double(OTHER_RATE), b".", features)
        )
        for index, buffer in enumerate(buffers.values()):
            _call(table, self.CONNECT, plugin, index, c_void_p(buffer.ctypes.data))
        _call(table, self.ACTIVATE, plugin)
        _call(table, self.RUN, plugin, PADDED_LENGTH)
        _call(table, self.CLEAN_UP, plugin)
        latency = int(buffers["latency"][0]) if "latency" in buffers else 0
        return _aligned([buffers["output_left"], buffers["output_right"]], latency)


HOSTS = {"vst3": Vst3(), "clap": Clap(), "lv2": Lv2()}
