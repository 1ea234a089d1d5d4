from support.fresh_python import run_python


def test_notes_are_read_and_found_without_torch(tmp_path):
    path = tmp_path / "notes.csv"
    path.write_text("start_s,duration_s,midi_pitch\n0,0.25,45\n")
    code = """
        import os, sys
        import numpy as np
        from allpole.fitting import find_notes, read_notes

        assert read_notes(os.environ["NOTES"]) == [(0, 0.25, 45)]
        (note,) = find_notes(110 * np.arange(2000) / 8000 % 1 - 0.5, 8000)
        assert round(note.midi_pitch) == 45
        assert "torch" not in sys.modules
    """
    run_python(code, NOTES=str(path))
