"""ID3 and APE tags, which taggers put before, between and after audio of any format."""

from allpole._io.repair._parts import Source

ID3V1_BYTES = 128
_ID3V2_HEADER_BYTES = 10
_APE_HEADER_BYTES = 32


def size_at(source: Source, at: int) -> int:
    """Return the size of the ID3v2 tag, or of the APE tag with a header, at `at`; or else 0."""
    head = source.read(at, _APE_HEADER_BYTES)
    if head[:4] in (b"ID3\2", b"ID3\3", b"ID3\4") and len(head) >= _ID3V2_HEADER_BYTES:
        if max(head[6:10]) > 0x7F:
            return 0
        size = sum(byte << shift for byte, shift in zip(head[6:10], (21, 14, 7, 0), strict=True))
        return size + _ID3V2_HEADER_BYTES * (2 if head[5] & 0x10 else 1)
    if head.startswith(b"APETAGEX") and len(head) == _APE_HEADER_BYTES:
        return _APE_HEADER_BYTES + (int.from_bytes(head[12:16], "little") if head[23] & 0x20 else 0)
    return 0


def end_before_tags(source: Source, start: int, stop: int) -> int:
    """Return `stop`, less a closing ID3v1 tag and an APE tag before that."""
    if stop - ID3V1_BYTES >= start and source.read(stop - ID3V1_BYTES, 3) == b"TAG":
        stop -= ID3V1_BYTES
    footer = source.read(stop - _APE_HEADER_BYTES, _APE_HEADER_BYTES)
    if footer.startswith(b"APETAGEX"):
        size = int.from_bytes(footer[12:16], "little") + _APE_HEADER_BYTES * (footer[23] >> 7)
        if stop - size >= start:
            stop -= size
    return stop
