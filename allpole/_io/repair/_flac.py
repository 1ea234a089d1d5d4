"""FLAC, whose total of samples is 0 when it comes from a pipe, and may be stale."""

import soundfile

from allpole._io.repair._parts import (
    CUT_OFF,
    UNDERSTATED,
    Decoder,
    Part,
    Piece,
    RefusedError,
    Source,
    Splice,
    patched,
)

_TOTAL_OFFSET = 21  # The total is the low 36 bits of these five bytes.
_TOTAL_MASK = (1 << 36) - 1
_COUNT_SAMPLES = 1 << 16


def find_parts(source: Source, start: int) -> list[Part]:
    field = source.number(start + _TOTAL_OFFSET, 5, "big")
    stated = field & _TOTAL_MASK

    def with_total(total: int) -> list[Piece]:
        new = (field & ~_TOTAL_MASK | total & _TOTAL_MASK).to_bytes(5, "big")
        return patched(range(start, source.size), {start + _TOTAL_OFFSET: new})

    def reaches(total: int) -> bool:
        with Decoder(Splice(source, with_total(total))) as file:
            try:
                file.seek(total - 1)
                return bool(file.take(1).size)
            except soundfile.SoundFileError:
                return False

    if stated and reaches(stated) and not reaches(stated + 1):
        return []
    splice, note = Splice(source, with_total(0)), ""
    with Decoder(splice) as file:
        try:
            while file.take(_COUNT_SAMPLES).size:
                pass
        except soundfile.SoundFileError as error:
            if file.tell() < stated or splice.tell() < splice.size:
                raise RefusedError(
                    f"it is cut off or damaged after {file.tell() / file.samplerate:.3f} s"
                ) from error
            note = "ends in bytes that are not whole audio frames; read it up to them"
        length = file.tell()
    if stated and length != stated:
        note = CUT_OFF if length < stated else UNDERSTATED
    return [Part(with_total(length), length, note)]
