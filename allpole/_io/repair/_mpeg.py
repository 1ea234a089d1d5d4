"""MP3 and the other MPEG layers, whose length libsndfile takes from a Xing frame or guesses."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from allpole._io.repair import _tags
from allpole._io.repair._parts import CUT_OFF, UNDERSTATED, Part, Source, patched

_RATES_HZ = (44_100, 48_000, 32_000)
_LOW_RATE_KBPS = (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160)
_KBPS = {  # By whether it is MPEG-1, and by layer.
    (True, 1): tuple(range(32, 449, 32)),
    (True, 2): (32, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384),
    (True, 3): (32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320),
    (False, 1): (32, 48, 56, 64, 80, 96, 112, 128, 144, 160, 176, 192, 224, 256),
    (False, 2): _LOW_RATE_KBPS,
    (False, 3): _LOW_RATE_KBPS,
}
_SYNC = rb"\xff[\xe2-\xe7\xf2-\xf7\xfa-\xff][\x10-\xef]"
_CONVINCING_FRAMES = 4  # So many in a row do not come by chance.
_MAX_FRAME_BYTES = 2881
_HAS_FRAMES, _HAS_BYTES = 1, 2


class _Frame(NamedTuple):
    size: int
    samples: int
    xing_offset: int
    kind: tuple[int, int, bool]


@dataclass
class _Stream:
    """Frames of one kind. `xing` is the offset of the tag in the first, if it has one."""

    first: _Frame
    xing: int | None
    spans: list[range] = field(default_factory=list)
    frames: int = 0
    note: str = ""


def find_parts(source: Source, start: int, stop: int) -> list[Part]:
    stop = _tags.end_before_tags(source, start, stop)
    streams: list[_Stream] = []
    for at, frame, after_damage in _frames(source, start, stop):
        if at + frame.size > stop:
            if streams:
                streams[-1].note = CUT_OFF
            break
        if streams and after_damage:
            streams[-1].note = f"is damaged before byte {at}; left out what is not audio"
        tag = at + frame.xing_offset
        tagged = source.read(tag, 4) in (b"Xing", b"Info")
        if tagged or not streams or frame.kind != streams[-1].first.kind:
            streams.append(_Stream(frame, tag if tagged else None))
        spans = streams[-1].spans
        begin = spans.pop().start if spans and spans[-1].stop == at else at
        spans.append(range(begin, at + frame.size))
        streams[-1].frames += not tagged
    return [_part(source, stream) for stream in streams if stream.frames]


def _part(source: Source, stream: _Stream) -> Part:
    spans, tag = stream.spans, stream.xing
    flags = 0 if tag is None else source.number(tag + 4, 4, "big")
    if tag is None or not flags & _HAS_FRAMES:
        # libsndfile stops at its guess, the file's size over the first frame's, so pad the file.
        padding = range(source.size, source.size + (stream.frames + 1) * _MAX_FRAME_BYTES)
        if tag is not None:
            spans = [spans[0][stream.first.size :], *spans[1:]]
        return Part([*spans, padding], stream.frames * stream.first.samples, stream.note)
    stated = source.number(tag + 8, 4, "big")
    # Some encoders count the Xing frame too.
    cut_off, understated = stated > stream.frames + 1, 0 < stated < stream.frames
    fields = max(stated, stream.frames).to_bytes(4, "big")
    if flags & _HAS_BYTES:
        fields += min(sum(map(len, spans)), 0xFFFF_FFFF).to_bytes(4, "big")
    return Part(
        [*patched(spans[0], {tag + 8: fields}), *spans[1:]],
        "decode" if stated > stream.frames else "header",
        stream.note or (CUT_OFF if cut_off else UNDERSTATED if understated else ""),
    )


def _frames(source: Source, at: int, stop: int) -> Iterator[tuple[int, _Frame, bool]]:
    """Yield each frame's offset and header, and whether stray bytes came before it."""
    kind = None
    while at < stop:
        frame, stray = _parse(source.read(at, 4)), False
        if frame is None and (size := _tags.size_at(source, at)):
            at += size
            continue
        if frame is None and source.read(at, 3) == b"TAG":
            at += _tags.ID3V1_BYTES
            continue
        if frame is None or frame.kind != kind:
            places = source.search(_SYNC, at, stop)
            found = next((place for place in places if _begins_run(source, place, stop)), stop)
            at, stray, frame = found, found > at, _parse(source.read(found, 4))
            if frame is None or at == stop:
                return
        yield at, frame, stray
        at, kind = at + frame.size, frame.kind


def _begins_run(source: Source, at: int, stop: int) -> bool:
    kinds = set()
    for count in range(_CONVINCING_FRAMES):
        if at == stop and count > 1:
            break
        if (frame := _parse(source.read(at, 4))) is None:
            return False
        kinds.add(frame.kind)
        at += frame.size
    return len(kinds) == 1


@functools.lru_cache(maxsize=1024)
def _parse(head: bytes) -> _Frame | None:
    if len(head) < 4 or head[0] != 0xFF or head[1] < 0xE0:
        return None
    version, layer = head[1] >> 3 & 3, 4 - (head[1] >> 1 & 3)
    bit_rate, rate, padded = head[2] >> 4, head[2] >> 2 & 3, head[2] >> 1 & 1
    if version == 1 or layer == 4 or bit_rate in (0, 15) or rate == 3:
        return None
    mpeg1, mono = version == 3, head[3] >> 6 == 3
    rate_hz = _RATES_HZ[rate] >> {3: 0, 2: 1, 0: 2}[version]
    samples = 384 if layer == 1 else 1152 if layer == 2 or mpeg1 else 576
    slot = 4 if layer == 1 else 1
    slots = 125 * _KBPS[mpeg1, layer][bit_rate - 1] * samples // (rate_hz * slot) + padded
    side_bytes = (17 if mono else 32) if mpeg1 else (9 if mono else 17)
    return _Frame(slots * slot, samples, 4 + side_bytes, (rate_hz, layer, mono))
