"""Runs the recipe of docs/lpc.md on speech recordings, and measures what it gives."""

import argparse
import contextlib
import io
import runpy
import shutil
import tempfile
from pathlib import Path

import numpy as np

from _measure import print_table


def level_db(signal, reference):
    return f"{20 * np.log10(np.linalg.norm(signal) / np.linalg.norm(reference)):.1f}"


def measure(recipe, recording):
    values = {}
    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(recording, Path(folder, "speech.wav"))
        with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()):
            exec(recipe, values)
    speech = values["speech"]
    signals = values["residual"], values["rebuilt"] - speech, values["whisper"]
    return [recording.stem, values["order"], *(level_db(signal, speech) for signal in signals)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recordings", type=Path, nargs="+")
    recordings = parser.parse_args().recordings
    examples = runpy.run_path(str(Path(__file__).parent.parent / "tests/support/doc_examples.py"))
    recipe = examples["python_blocks"]("docs/lpc.md")[0]
    header = ["recording", "order", "residual, dB", "rebuilding error, dB", "whisper, dB"]
    print_table(header, [measure(recipe, recording) for recording in recordings])


if __name__ == "__main__":
    main()
