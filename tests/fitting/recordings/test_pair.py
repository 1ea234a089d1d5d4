"""Mending a dry and a wet recording before a fit."""

import numpy as np
import pytest
import soundfile
from scipy import signal

import allpole
from allpole.fitting.recordings import _alignment, _pair, _take
from support.compressor_takes import RATE, compress, delayed, esr, pair_of, plucks

DRY, OTHER = plucks(), plucks(seed=1)
WET = compress(DRY)


def test_a_clean_pair_is_left_alone():
    pair = pair_of(DRY, 1.5 * WET)
    assert pair.notes == ()
    assert (pair.start, pair.split) == (0, 12000)
    np.testing.assert_array_equal([pair.dry, pair.wet], [DRY, 1.5 * WET])


@pytest.mark.parametrize("polarity", [1, -1])
@pytest.mark.parametrize("latency", [1, -1, 517, -3000, 5 * RATE])
def test_latency_is_removed_and_polarity_kept(latency, polarity):
    pair = pair_of(DRY, polarity * delayed(WET, latency))
    assert pair.latency_samples == latency
    assert np.sign(pair.gain) == polarity
    np.testing.assert_array_equal(pair.wet[pair.start :], polarity * WET[max(-latency, 0) :])
    said = " ".join(pair.notes)
    assert f"{abs(latency)} sample" in said
    assert ("late" if latency > 0 else "early") in said
    assert ("inverted" in said) == (polarity < 0)


@pytest.mark.parametrize(
    "dry",
    [
        np.tile(DRY[:4000], 4),
        np.sin(0.17 * np.arange(16000)) * np.repeat([0.05, 0.8, 0.2, 0.5, 0.03], 3200),
    ],
    ids=["loop", "test tone"],
)
def test_a_repeating_signal_lines_up(dry):
    assert pair_of(dry, delayed(compress(dry), 333)[: dry.size]).latency_samples == 333


def test_unequal_lengths_use_the_overlap():
    pair = pair_of(DRY, WET[:10000], holdout=0.1)
    assert (pair.dry.size, pair.wet.size, pair.split) == (10000, 10000, 9000)
    assert "The lengths differ: used the 1.25 s that they share." in pair.notes


def test_the_higher_rate_is_lowered():
    wet = signal.resample_poly(WET, 441, 160, window=("kaiser", 9))
    pair = pair_of(DRY, wet, wet_rate=22050)
    assert pair.sample_rate == RATE
    assert esr(pair.wet, WET) < 1e-5
    assert "Resampled wet from 22050 to 8000 Hz." in pair.notes


@pytest.mark.parametrize("slip", [4, -25])
def test_clock_drift_is_corrected(slip):
    dry = plucks(10)
    wet = compress(dry)
    pair = pair_of(dry, delayed(signal.resample(wet, wet.size + slip), 200))
    assert pair.latency_samples == 200
    assert esr(pair.wet, wet[: pair.wet.size]) < 1e-3
    assert f"parts per million {'fast' if slip > 0 else 'slow'}" in pair.notes[0]


def test_a_vibrato_lines_up_though_its_delay_wanders(monkeypatch):
    monkeypatch.setattr(_alignment, "_HIGH_PROMINENCE", np.inf)  # Leave it no other proof.
    dry = plucks(10)
    n = np.arange(dry.size)
    wet = np.interp(n - 500 - 12 * np.sin(n / 9000), n, dry)
    assert _alignment.find_match(dry, wet).likeness == 0
    assert abs(pair_of(dry, wet).latency_samples - 500) <= 12


def test_a_steady_clock_is_not_corrected():
    dry = plucks(10)
    wet = compress(dry) + 0.02 * np.random.default_rng(0).standard_normal(dry.size)
    np.testing.assert_array_equal(pair_of(dry, wet).wet, wet)


@pytest.mark.parametrize(
    ("dry", "wet"),
    [
        ([DRY, DRY], WET),
        (DRY, [0 * WET, WET]),
        ([0 * DRY, DRY], [WET, 0 * WET]),
        ([0.3 * DRY, DRY], [compress(0.3 * DRY), WET]),
        ([DRY, -DRY], [WET, -WET]),
        ([OTHER, DRY], [0.1 * compress(OTHER), WET]),
        ([DRY + OTHER, DRY - OTHER], WET),
        (DRY, [0 * WET, 0 * WET, 0.1 * OTHER, WET]),
    ],
    ids=["dual", "one side", "crossed", "panned", "opposed", "stereo", "summed", "interface"],
)
def test_the_channels_that_belong_together_are_found(dry, wet):
    pair = pair_of(np.array(dry), np.array(wet))
    np.testing.assert_allclose([pair.dry, pair.wet], [DRY, WET], atol=1e-15)
    assert pair.notes[0].startswith("Used the ")


@pytest.mark.parametrize(
    ("dry", "wet", "rows"),
    [
        ([DRY, OTHER], [WET, compress(OTHER)], 2),
        ([OTHER, DRY], [WET, compress(OTHER)], 1),
        ([DRY, DRY], [WET, WET], 1),
        (DRY, [0 * WET, WET], 1),
    ],
    ids=["stereo", "crossed", "dual", "one side"],
)
def test_every_channel_that_differs_is_kept_beside_its_input(dry, wet, rows):
    pair = pair_of(np.array(dry), np.array(wet), every_channel=True)
    assert len(pair.wet_channels) == rows
    for x, y in zip(pair.dry_channels, pair.wet_channels, strict=True):
        np.testing.assert_allclose(y, compress(x), atol=1e-15)


HISS = 1e-4 * np.random.default_rng(0).standard_normal(DRY.size)
HARDER = compress(2 * DRY) / 2


@pytest.mark.parametrize(
    ("dry", "wet", "fitted", "unfitted"),
    [
        (DRY, [WET, HARDER], [WET, HARDER], ()),
        ([DRY, DRY], [HARDER, WET], [HARDER, WET], ()),
        ([DRY, 0 * DRY], [HARDER, WET], [HARDER, WET], ()),
        ([DRY + OTHER, DRY - OTHER], [WET, HARDER], [WET, HARDER], ()),
        ([DRY + OTHER, DRY - OTHER], [WET, WET], [WET], ()),
        (DRY, [0.999 * WET + HISS, WET], [WET], ()),
        (DRY, [HISS, WET], [WET], ()),
        (DRY, [0.5 * WET, WET], [WET], (1,)),
        (DRY, [WET, -HARDER], [WET], (2,)),
        (DRY, [WET, 0.5 * OTHER], [WET], (2,)),
        ([OTHER, DRY], [WET, 0.5 * compress(OTHER)], [WET], (2,)),
        (DRY, [0 * WET, WET, 0.1 * OTHER, HARDER], [WET, HARDER], (3,)),
        (DRY, [0 * WET, 0.1 * OTHER, *[WET] * 9], [WET], (2,)),
    ],
    ids=[
        *("mono input", "dual input", "one input", "summed input", "summed", "dual", "idle"),
        *("panned", "inverted", "unrelated", "crossed", "interface", "too many"),
    ],
)
def test_a_channel_with_its_own_sound_is_fitted_or_listed(dry, wet, fitted, unfitted):
    pair = pair_of(np.array(dry), np.array(wet), every_channel=True)
    np.testing.assert_array_equal(pair.wet_channels, fitted)
    np.testing.assert_allclose(pair.dry_channels, [DRY] * len(fitted), atol=1e-15)
    np.testing.assert_array_equal(pair.wet_channels[pair.lead], WET)
    assert pair.unfitted_channels == unfitted


def test_channels_that_were_not_even_read_are_listed(tmp_path):
    path = tmp_path / "interface.wav"
    soundfile.write(path, np.transpose([0.1 * OTHER, 0 * WET, WET, HARDER]), RATE, "FLOAT")
    pair = _pair.make_pair(_take.as_take(DRY, RATE, "dry"), _take.read_take(path), 0)
    assert pair.unfitted_channels == (1, 4)


def test_only_the_start_of_a_long_file_is_read(tmp_path, monkeypatch):
    monkeypatch.setattr(_pair, "MAX_SAMPLES", RATE)
    monkeypatch.setattr(_take, "MAX_SAMPLES", RATE)
    monkeypatch.setattr(_take, "_BLOCK_SAMPLES", 1000)
    path = tmp_path / "interface.wav"
    soundfile.write(path, np.outer(DRY, [0, 0.1, 0, 1]), RATE)
    take = _take.read_take(path)
    assert take.samples.shape == (2, RATE + 1000)
    pair = _pair.make_pair(take, take, 0)
    assert pair.dry.size == RATE
    assert f"Used the first 1 s of {path} (channels 2 and 4)" in " ".join(pair.notes)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((DRY, 0 * WET), "wet is silent"),
        ((0 * DRY + 0.3, WET), "dry is silent"),
        ((delayed(DRY, 16000), delayed(WET, 16000), None, 0.6), "silent in the part to be fitted"),
        ((DRY, np.r_[WET, np.nan]), "wet holds NaN"),
        ((DRY, 1e30 * WET), "wet reaches .* damaged"),
        ((DRY, compress(OTHER)), "do not line up"),
        ((plucks(10), plucks(10, seed=3)), "do not line up"),
        ((DRY[:100], WET[:100]), "dry lasts 0.0125 s"),
        ((DRY[:0], WET), "dry lasts 0 s"),
        ((DRY, WET, None, 0.99), "only 0.02 s is left"),
        ((DRY, WET, None, 25), "holdout is 25"),
        ((DRY, WET, None, None), "holdout is None"),
        ((DRY, WET, -1), "sample_rate is -1"),
        ((DRY[:, None], WET), "transpose"),
        ((DRY.astype(np.int16), WET), "dry holds int16"),
    ],
)
def test_what_cannot_be_mended_is_named(arguments, message):
    with pytest.raises(allpole.AllpoleError, match=message):
        pair_of(*arguments)
