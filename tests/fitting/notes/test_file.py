import mido
import numpy as np
import pytest

from allpole import FileError
from allpole.fitting import read_notes

NOTES = [(0.0, 0.125, 45.0), (0.25, 1.5, 33.5)]
PLAIN = "start_s,duration_s,midi_pitch\n0,0.125,45\n0.25,1.5,33.5\n"
SPELLINGS = {
    "plain": PLAIN.encode(),
    "Excel UTF-8": PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
    "Excel Unicode text": PLAIN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": PLAIN.encode("utf-16-be"),
    "old Mac": PLAIN.replace("\n", "\r").encode(),
    "decimal commas": PLAIN.replace(",", ";").replace(".", ",").encode(),
    "quoted commas": b'start_s,duration_s,midi_pitch\n0,"0,125",45\n"0,25","1,5","33,5"',
    "title and empty rows": f"sep=,\nBasse r\xe9sonante,,\n,,\n{PLAIN},,\n\n".encode("cp1252"),
    "typed": b"Start (s), Duration (s), MIDI pitch\n# intro\n0 s, .125, 45\n2.5E-1, 1.5, +33.5",
    "more columns, reordered": b",pitch,name,start_s,duration_s\n0,33.5,b,.25,1.5\n1,45,a,0,.125",
    "no header": b"0 0.125 45\n0.25   1.5 33.5",
    "a row of units": PLAIN.replace("pitch", "pitch\n[s],seconds,").encode(),
    "a code fence": f"```csv\n{PLAIN}```".encode(),
    "remarks": f"{PLAIN}#outro, slower\n# TODO, fix\n###\n#1,1,40".encode(),
    "numpy.savetxt": f"# {PLAIN}".encode(),
}


@pytest.mark.parametrize("content", SPELLINGS.values(), ids=SPELLINGS)
def test_a_csv_reads_the_same_however_it_was_saved(tmp_path, content):
    (tmp_path / "notes.csv").write_bytes(content)
    assert read_notes(tmp_path / "notes.csv") == NOTES


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (PLAIN.splitlines()[0], "no notes"),
        (PLAIN + "1,0,5,40", "line 4: it has 4 values"),
        (PLAIN + "1,,40", "line 4: duration_s is empty"),
        (PLAIN + "-1,1,40", "line 4: start_s is -1"),
        (PLAIN + "1,0,40", "line 4: duration_s is 0"),
        (PLAIN + "1,nan,40", "plain number"),
        (PLAIN + "#DIV/0!,1,40", "line 4: start_s is '#DIV/0!'"),
        (PLAIN + "#N/A,#N/A,40", "line 4: start_s is '#N/A'"),
        (PLAIN + "#####,1,40", "line 4: start_s is '#####'"),
        (PLAIN.replace(",", ";") + "#WERT!;1;40", "line 4: start_s is '#WERT!'"),
        (PLAIN + '"1,200.5",1,40', "no thousands separator"),
        (PLAIN.replace("pitch", "pitch\nms,ms,"), "line 2: start_s is 'ms'"),
        (PLAIN + "1,1,440", "not hertz"),
        (PLAIN + "1,1,C#2", "octaves differently"),
        ("start,end,pitch\n0,1,40", "needs the header"),
        ("start_ms,duration_ms,pitch\n0,100,40", "needs the header"),
        ("PK\x03\x04", "save the sheet as CSV"),
        ("RIFF\0\0\0\0WAVE", "neither MIDI nor text"),
        ("MThd\0\0", "export it again"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, content, words):
    (tmp_path / "notes.csv").write_text(content)
    with pytest.raises(FileError, match=f"notes.csv: .*{words}"):
        read_notes(tmp_path / "notes.csv")


def on(note, time, velocity=90, channel=0):
    return mido.Message("note_on", note=note, time=time, velocity=velocity, channel=channel)


def test_parts_that_take_turns_are_one_line_and_others_must_be_chosen(tmp_path):
    def save(lead_start):
        bass = [mido.MetaMessage("track_name", name="Bass"), on(33, 0), on(33, 480, 0)]
        lead = [on(72, lead_start, channel=3), on(72, 480, 0, channel=3)]
        mido.MidiFile(tracks=[mido.MidiTrack(bass), mido.MidiTrack(lead)]).save(path)

    path = tmp_path / "song.mid"
    save(lead_start=456)
    np.testing.assert_allclose(read_notes(path), [(0, 0.5, 33), (0.475, 0.5, 72)])
    save(lead_start=240)
    assert read_notes(path, part=2) == [(0.25, 0.5, 72)]
    for part, words in [(None, "at once"), (0, "no part 0"), (3, "no part 3")]:
        with pytest.raises(FileError, match=f"{words} .1 is 'Bass' on channel 1.*--part"):
            read_notes(path, part=part)


def test_midi_follows_its_tempo_map_and_leaves_out_drums(tmp_path):
    tempo = [mido.MetaMessage("set_tempo", tempo=1_000_000, time=480)]
    drums = [on(36, 0, channel=9), on(36, 10, 0, channel=9)]
    bass = [
        on(45, 0),
        on(45, 120, velocity=0),
        on(33, 120),
        mido.Message("note_off", note=33, time=480),
        on(40, 0),
        mido.MetaMessage("end_of_track", time=240),
    ]
    tracks = [mido.MidiTrack(track) for track in (tempo, drums, bass)]
    mido.MidiFile(ticks_per_beat=480, tracks=tracks).save(tmp_path / "line.mid")
    expected = [(0, 0.125, 45), (0.25, 0.75, 33), (1, 0.5, 40)]
    np.testing.assert_allclose(read_notes(tmp_path / "line.mid"), expected)
