"""What is stored from each release, and how to read it."""

import gzip
import io
import json
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pytest
import torch

from .playing import FILTER_PROGRAMS

# Shares of the peak. Arithmetic may be reordered, and a filter here adds up its roundings over as
# many as 1000 samples: 1000 eps in float32. Float64 also has room for the 12 digits in a file.
TOLERANCES = {"float32": 1000 * np.finfo(np.float32).eps, "float64": 1e-10}


@dataclass
class Release:
    """`modules` and `trainable` name `BLANKS`; `plain_effects` and `plugins` name model files."""

    name: str
    modules: tuple[str, ...]
    trainable: tuple[str, ...]
    effect_files: tuple[str, ...]
    line_files: tuple[str, ...]
    programs: tuple[str, ...]
    plain_effects: tuple[str, ...] = ()
    plugins: tuple[str, ...] = ()

    def __str__(self):
        return self.name

    @property
    def folder(self):
        return Path(__file__).parent / self.name

    @property
    def filter_programs(self):
        return [name for name in self.programs if name in FILTER_PROGRAMS]

    @cached_property
    def sounds(self):
        with np.load(self.folder / "sounds.npz") as stored:
            return dict(stored)

    @cached_property
    def values(self):
        return json.loads((self.folder / "values.json").read_text())

    @cached_property
    def plugin_records(self):
        return json.loads((self.folder / "plugins.json").read_text())

    def file(self, name):
        """Return the path of a model file: this release's own, or else the first release's."""
        owner = self if name in self.effect_files + self.line_files else FIRST
        return owner.folder / f"{name}.json"

    def unpickle(self, name, *, weights_only=False):
        """Read what `torch.save` wrote. It is kept gzipped, since much of it is padding."""
        content = gzip.decompress((self.folder / f"{name}.pt.gz").read_bytes())
        return torch.load(io.BytesIO(content), weights_only=weights_only)

    def assert_sounds_like(self, sound, name):
        expected = self.sounds[name]
        tolerance = TOLERANCES[expected.dtype.name] * np.abs(expected).max()
        sound = torch.as_tensor(sound).detach().numpy()
        np.testing.assert_allclose(sound, expected, rtol=0, atol=tolerance, strict=True)


FIRST = Release(
    "7d702f5",
    modules=(
        *(
            f"compressor-{form}-{dtype}"
            for form in ("default", "paper", "frequency-sampling")
            for dtype in ("float32", "float64")
        ),
        *("compressor-rows", "phaser", "phaser-drift", "phaser-paper"),
        *("synth-lowpass", "synth-windowed", "synth-biquad", "synth-lstm"),
        *("line-lowpass", "line-biquad", "encoder"),
    ),
    trainable=(
        *("compressor-default-float64", "compressor-paper-float64"),
        *("phaser-drift", "phaser-paper"),
    ),
    effect_files=("compressor", "compressor-paper", "phaser", "phaser-drift", "phaser-paper"),
    line_files=("line-lowpass", "line-biquad"),
    programs=("filters", "compressor"),
)
# Every class moved in this release, so each is stored again. A phaser has no version 2.
SECOND = Release(
    "aa5ea08",
    modules=(
        *("compressor-default-float32", "compressor-paper-float64"),
        *("compressor-frequency-sampling-float32", "compressor-rows"),
        *("compressor-peak", "compressor-rms", "compressor-knee"),
        *("phaser", "phaser-drift", "phaser-paper"),
        *("synth-windowed", "synth-biquad", "synth-coarse-lstm"),
        *("slides-lowpass", "slides-biquad", "encoder"),
    ),
    trainable=("compressor-peak", "compressor-knee", "phaser-drift", "phaser-paper"),
    effect_files=(
        *("compressor-peak", "compressor-rms", "compressor-knee"),
        *("phaser-drift", "phaser-paper"),
    ),
    line_files=("slides-lowpass", "slides-biquad"),
    programs=("sections", "drop-ins", "compressor-peak"),
    plain_effects=("compressor-peak", "phaser-drift", "phaser-paper"),
    plugins=(
        *("compressor", "compressor-paper", "compressor-peak", "compressor-rms", "compressor-knee"),
        *("phaser", "phaser-drift", "phaser-paper"),
        *("line-lowpass", "slides-lowpass", "slides-biquad"),
    ),
)
RELEASES = {release.name: release for release in (FIRST, SECOND)}


def each(part):
    """Run a test on every `release`, with each `name` in one of its parts."""
    cases = [(release, name) for release in RELEASES.values() for name in getattr(release, part)]
    return pytest.mark.parametrize(("release", "name"), cases, ids=str)
