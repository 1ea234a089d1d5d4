"""Fréchet Audio Distance: how far apart two sets of sounds lie among a network's embeddings.

Distances from two embeddings are on different scales, and cannot be compared.
"""

import itertools
import sys
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import torch
from scipy import signal
from torch import nn

Embedding: TypeAlias = Callable[[np.ndarray], np.ndarray]
"""From mono audio at 16 kHz to `(frames, features)`."""

RATE = 16000
FADE_SAMPLES = 32
VGGISH_URL = "https://github.com/harritaylor/torchvggish/releases/download/v0.1/vggish-10086976.pth"


def frechet_distance(one: np.ndarray, other: np.ndarray) -> float:
    """Return the squared distance between the Gaussians that fit two sets of rows.

    With the covariances as `A.T @ A` and `B.T @ B`, the trace of the root of their product is the
    sum of the singular values of `A @ B.T`. That holds with fewer rows than features, too.
    """
    if min(len(one), len(other)) < 2:
        raise ValueError("the audio is too short for two embeddings")
    a, b = (np.linalg.qr(x - x.mean(0), "r") / np.sqrt(len(x) - 1) for x in (one, other))
    shift = one.mean(0) - other.mean(0)
    return float(shift @ shift + (a**2).sum() + (b**2).sum() - 2 * np.linalg.norm(a @ b.T, "nuc"))


def join_notes(notes: np.ndarray) -> np.ndarray:
    """Put the rows of `(notes, T)` end to end, each faded in and out, as the paper does."""
    places = np.arange(notes.shape[-1])
    return (notes * np.minimum(np.minimum(places, places[::-1]) / FADE_SAMPLES, 1)).ravel()


def audio_distance(embed: Embedding, one: np.ndarray, other: np.ndarray, sample_rate: int) -> float:
    """Return the FAD between two sets of notes."""
    joined = (signal.resample_poly(join_notes(notes), RATE, sample_rate) for notes in (one, other))
    return frechet_distance(*(embed(audio).astype(float) for audio in joined))


def load_whisper(weights: str | None = None) -> Embedding:
    """Return the encoder of Whisper tiny, which gives 384 features every 20 ms."""
    # Transformers would take benchmarks/kernels.py for its optional package of that name.
    sys.modules.setdefault("kernels", None)
    from transformers import WhisperFeatureExtractor, WhisperModel

    source = weights or "openai/whisper-tiny"
    extract = WhisperFeatureExtractor.from_pretrained(source)
    encoder = WhisperModel.from_pretrained(source, use_kernels=False).encoder.eval()

    @torch.no_grad()
    def embed(audio: np.ndarray) -> np.ndarray:
        # It hears 30 s at a time. The frames of the padding are dropped.
        pieces = np.split(audio, range(extract.n_samples, len(audio), extract.n_samples))
        mel = extract(pieces, sampling_rate=RATE, return_tensors="pt").input_features
        frames = encoder(mel).last_hidden_state.flatten(0, 1)
        return frames[: len(audio) // (2 * extract.hop_length)].numpy()

    return embed


def load_vggish(weights: str | None = None) -> Embedding:
    """Return VGGish before its last ReLU and its PCA, which gives 128 features every 0.96 s."""
    with torch.device("meta"):
        network = vggish_network()
    if weights is None:
        state = torch.hub.load_state_dict_from_url(VGGISH_URL, check_hash=True, weights_only=True)
    else:
        state = torch.load(weights, weights_only=True)
    network.load_state_dict(state, assign=True)

    @torch.no_grad()
    def embed(audio: np.ndarray) -> np.ndarray:
        maps = network["features"](torch.tensor(vggish_patches(audio)).float()[:, None])
        return network["embeddings"](maps.permute(0, 2, 3, 1).flatten(1)).numpy()

    return embed


def vggish_network() -> nn.ModuleDict:
    """Return the layers, under the names that the weights have."""
    features, dense = nn.Sequential(), nn.Sequential()
    for block in ((1, 64), (64, 128), (128, 256, 256), (256, 512, 512)):
        for widths in itertools.pairwise(block):
            features.extend([nn.Conv2d(*widths, 3, padding=1), nn.ReLU()])
        features.append(nn.MaxPool2d(2))
    for widths in itertools.pairwise((12288, 4096, 4096, 128)):
        dense.extend([nn.Linear(*widths), nn.ReLU()])
    return nn.ModuleDict({"features": features, "embeddings": dense[:-1]})


def vggish_patches(audio: np.ndarray) -> np.ndarray:
    """Return `(patches, 96, 64)` log-mel magnitudes: 25 ms frames, 10 ms apart, 125 to 7500 Hz."""
    frames = np.lib.stride_tricks.sliding_window_view(audio, 400)[::160]
    magnitudes = abs(np.fft.rfft(frames * signal.get_window("hann", 400), 512))
    bins = np.log1p(np.fft.rfftfreq(512, 1 / RATE) / 700)
    edges, spacing = np.linspace(*np.log1p([125 / 700, 7500 / 700]), 66, retstep=True)
    mel = magnitudes @ np.maximum(1 - abs(bins[:, None] - edges[1:-1]) / spacing, 0)
    return np.log(mel[: len(mel) // 96 * 96] + 0.01).reshape(-1, 96, 64)


EMBEDDINGS = {"vggish": load_vggish, "whisper-tiny": load_whisper}
