import pytest

from allpole import AllpoleWarning, FileError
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
    "spaces": b"start duration pitch\n0 0.125 45\n0.25   1.5 33.5",
    "durations before ends": b"start,end,duration,label,pitch\n0,9,.125,a,45\n.25,9,1.5,b,33.5",
    "a header typed above tabs": b"start_s,end_s,midi_pitch\n0\t0,125\tA2\n0,25\t1,75\t33,5",
    "Audacity": b"0.000000\t0.125000\tA2\n\\\t80.0\t900.0\n0.250000\t1.750000\t33.5\n",
    **{
        end: f"onset,{end},note\n0,0.125,A2\n0.25,1.75,33.5".encode()
        for end in ("end_s", "end", "Stop", "offset", "End time (s)")
    },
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
        (PLAIN + "1,1,H2", "line 4: .* a name such as C#2"),
        (PLAIN + "1,1,C-2", "from C-1 to G9"),
        ("0 0.125 45\n0.25   1.5 33.5", "durations or ends; add the header"),
        ("0.5\t0.7\t45\n0.75\t0.95\t47", "durations or ends"),
        ("0.5\t0.7\t45\n0.75\t0.75\t47", "durations or ends"),
        ("1.000000\t1.000000\t45", "no notes.*point label"),
        ("start,end,pitch\n2,1,40", "line 2: end_s is 1, before the start"),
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


def read(tmp_path, text):
    (tmp_path / "notes.txt").write_text(text, encoding="utf-8")
    return read_notes(tmp_path / "notes.txt")


NAMES = {"A4": 69, "C#2": 37, "Db2": 37, "c♯2": 37, "DB2": 37, "B♭2": 46, "bb2": 46, "BB2": 46}
NAMES |= {"B2": 47, "b2": 47, "bbb2": 45, "Cb4": 59, "B#3": 60, "C-1": 0, "d#-1": 3, "G9": 127}


@pytest.mark.parametrize(("name", "pitch"), NAMES.items())
def test_note_names(tmp_path, name, pitch):
    assert read(tmp_path, f"1,0.5,{name}") == [(1, 0.5, pitch)]


@pytest.mark.parametrize("delimiter", ",;\t ")
@pytest.mark.parametrize(
    "notes", [[(0, 2, 45)], [(0, 0.25, 45), (0.25, 0.25, 47)], [(0, 2, 45), (1, 0.5, 47)]]
)
def test_a_column_that_cannot_hold_ends_holds_durations(tmp_path, delimiter, notes):
    text = "\n".join(f"{start:f} {duration:f} {pitch}" for start, duration, pitch in notes)
    assert read(tmp_path, text.replace(" ", delimiter)) == notes


@pytest.mark.parametrize("mark", ".,")
def test_labels_that_are_no_notes_are_reported(tmp_path, mark):
    labels = [(0, 0, ""), (0.5, 0.7, 45), (0.6, 2, "verse one"), (0.75, 0.95, "B2"), (1, 1, 40)]
    text = "".join(f"{start:f}\t{end:f}\t{label}\n" for start, end, label in labels)
    with pytest.warns(AllpoleWarning) as caught:
        assert read(tmp_path, text.replace(".", mark)) == [(0.5, 0.2, 45), (0.75, 0.2, 47)]
    assert [str(one.message).split(": ")[-1] for one in caught] == [
        "Left out 2 notes of no length, such as a point label, the first on line 1.",
        "Left out 1 note whose label is no pitch, on line 3.",
    ]


@pytest.mark.parametrize(
    ("piece", "count", "limit"),
    [
        ("1,1,45\n", 100_001, "100,000 notes"),
        ("\n", 300_001, "300,000 lines"),
        ("1", 10_001, "10,000 characters"),
        (" ", 16_000_001, "16,000,000 bytes"),
    ],
)
def test_limits(tmp_path, piece, count, limit):
    with pytest.raises(FileError, match=f"limit of {limit}"):
        read(tmp_path, piece * count)
