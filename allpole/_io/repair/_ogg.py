"""Ogg, which may chain several streams, of which libsndfile reads only the first."""

from collections.abc import Iterator

from allpole._io.repair._parts import CUT_OFF, Part, RefusedError, Source

_MAGIC = b"OggS\0"
_HEADER_BYTES = 27
_FIRST_PAGE, _LAST_PAGE = 2, 4


def find_parts(source: Source, start: int) -> list[Part]:
    parts: list[Part] = []
    serial, expected, opening = b"", 0, False
    for span, head in _pages(source, start):
        first, number = bool(head[5] & _FIRST_PAGE), int.from_bytes(head[18:22], "little")
        if not parts or (first and not opening):
            start, serial, expected = span.start, head[14:18], number
            parts.append(Part([]))
        opening = first  # Streams that run side by side open together.
        if head[14:18] == serial:
            # A recording of a broadcast jumps once, from its headers, whose position is 0.
            if number != expected and parts[-1].length == "decode":
                raise RefusedError(f"it is damaged: audio is missing before byte {span.start}")
            expected = number + 1
            if head[5] & _LAST_PAGE:
                parts[-1] = Part([range(start, span.stop)])
            elif int.from_bytes(head[6:14], "little", signed=True) > 0:
                parts[-1] = Part([range(start, span.stop)], "decode", CUT_OFF)
    if parts == [Part([range(source.size)])]:
        return []
    whole = [part for part in parts if part.pieces]
    if not whole:
        raise RefusedError("it is cut off or damaged before its first sample")
    if len(whole) < len(parts):
        whole[-1].note = CUT_OFF
    return whole


def _pages(source: Source, at: int) -> Iterator[tuple[range, bytes]]:
    """Yield the span and the header of each page that is whole."""
    while len(head := source.read(at, _HEADER_BYTES)) == _HEADER_BYTES:
        stop = at + _HEADER_BYTES + head[26] + sum(source.read(at + _HEADER_BYTES, head[26]))
        following = stop
        if stop != source.size and source.read(stop, len(_MAGIC)) != _MAGIC:
            following = next(source.search(_MAGIC, at + 1, source.size), source.size)
        if stop <= following:
            yield range(at, stop), head
        at = following
