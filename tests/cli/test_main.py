"""What all commands have in common."""

import io
import json
import os
import shutil
import signal
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import soundfile

import allpole
from allpole._io.files import atomic_write
from allpole.cli import _backends, _console, _main, main
from support.compressor_takes import RATE, compress, esr, plucks
from support.phaser_pedals import noise, pedal

WITHOUT_EXTRAS = """
import sys

class Uninstall:
    def find_spec(self, name, path, target=None):
        if name in ("torch", "cupy", "matplotlib", "hypothesis", "mido"):
            raise ModuleNotFoundError(f"No module named {name!r}", name=name)

sys.meta_path.insert(0, Uninstall())
from allpole.cli import main

for command in sys.argv[1:]:
    print(f"[{command}: {main(command.split())}]")
"""


def run_without_extras(folder, *commands):
    argv = [sys.executable, "-c", WITHOUT_EXTRAS, *commands]
    return subprocess.run(argv, cwd=folder, capture_output=True, text=True, check=True)


@pytest.fixture
def command(monkeypatch):
    """Run `main` around a function of the test's own."""

    def command(body):
        monkeypatch.setattr(_backends, "run", lambda args: body() or 0)
        return main(["backends"])

    return command


@pytest.mark.xdist_group("demo")
def test_base_install_runs_and_names_each_missing_extra(tmp_path):
    (tmp_path / "model.json").write_text("{}")
    working = ["--help", "backends", "demo", *(f"{name} --help" for name in _main._COMMANDS)]
    lacking = {
        "verify": "[verify]",
        "render model.json out.wav": "[torch]",
        "fit encoder allpole-demo/input.wav -o encoder.pt": "[torch]",
    }
    result = run_without_extras(tmp_path, *working, *lacking)
    for line in working:
        assert f"[{line}: 0]" in result.stdout
    for (line, extra), error in zip(lacking.items(), result.stderr.splitlines(), strict=True):
        assert f"[{line}: 1]" in result.stdout
        assert extra in error
    assert "[plot]" in result.stdout
    written = {path.name for path in (tmp_path / "allpole-demo").iterdir()}
    assert written == {"input.wav", "target.wav", "recovered.wav"}


@pytest.mark.slow
def test_base_install_fits_and_applies_both_effects(tmp_path):
    release = Path(__file__).parents[1] / "release" / "7d702f5"
    shutil.copy(release / "phaser-paper.json", tmp_path)
    with np.load(release / "sounds.npz") as sounds:
        x, released = sounds["input"][0, :1000], sounds["apply/phaser-paper/8000"]
    soundfile.write(tmp_path / "in.wav", x, 8000, "DOUBLE")
    commands = ["apply phaser-paper.json in.wav out.wav", "export phaser-paper.json paper.hpp"]
    takes = {
        "compressor": (plucks(), compress(plucks())),
        "phaser": (noise(2, RATE), pedal(noise(2, RATE), rate=RATE)),
    }
    for kind, (dry, wet) in takes.items():
        soundfile.write(tmp_path / f"{kind}-dry.wav", dry, RATE, "DOUBLE")
        soundfile.write(tmp_path / f"{kind}-wet.wav", wet, RATE, "DOUBLE")
        commands.append(f"fit {kind} {kind}-dry.wav {kind}-wet.wav -o {kind}.json")
        commands.append(f"apply {kind}.json {kind}-dry.wav {kind}.wav")

    result = run_without_extras(tmp_path, *commands)
    for line in commands:
        assert f"[{line}: 0]" in result.stdout, result.stderr
    for kind, (_, wet) in takes.items():  # A plain gain leaves over 0.05.
        assert esr(soundfile.read(tmp_path / f"{kind}.wav")[0], wet) < 1e-5
    output = soundfile.read(tmp_path / "out.wav")[0]
    step = np.finfo(np.float32).eps * abs(released).max()  # Both files were rounded to float32.
    np.testing.assert_allclose(output, released, rtol=0, atol=step)


def test_module_is_the_command():
    output = subprocess.check_output([sys.executable, "-m", "allpole", "--version"], text=True)
    assert output == f"allpole {allpole.__version__}\n"


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX pipes")
def test_closed_pipe_is_quiet():
    read_end, write_end = os.pipe()
    os.close(read_end)
    command = [sys.executable, "-m", "allpole", "--help"]
    result = subprocess.run(command, stdout=write_end, stderr=subprocess.PIPE)
    os.close(write_end)
    assert result.stderr == b""


@pytest.mark.parametrize("argv", [[], ["dance"], ["demo", "--loud"], ["verify", "--seed", "x"]])
def test_bad_usage_is_one_line(argv, capsys):
    assert main(argv) == 2
    out, err = capsys.readouterr()
    assert out == ""
    assert err.startswith("allpole: error: ")
    assert err.endswith("--help'\n")
    assert err.count("\n") == 1


@pytest.mark.parametrize(
    ("error", "code", "line"),
    [
        (allpole.FileError("two\n  lines \x1b[2J"), 1, r"error: two lines \x1b[2J"),
        (OSError("disk full"), 1, "error: disk full"),
        (MemoryError(), 1, "error: out of memory; try a shorter recording"),
        (KeyboardInterrupt(), 130, "stopped: interrupted"),
    ],
)
def test_failure_is_one_line(error, code, line, command, capsys):
    def fail():
        raise error

    assert command(fail) == code
    assert capsys.readouterr() == ("", f"allpole: {line}\n")


def test_warning_is_one_line(command, capsys):
    with warnings.catch_warnings(action="always"):
        assert command(lambda: warnings.warn("careful", stacklevel=1)) == 0
    assert capsys.readouterr() == ("", "allpole: warning: careful\n")


def test_termination_removes_the_unfinished_file(command, tmp_path):
    def write():
        with atomic_write(tmp_path / "out.txt"):
            signal.raise_signal(signal.SIGTERM)

    before = signal.getsignal(signal.SIGTERM)
    assert command(write) == 143
    assert not list(tmp_path.iterdir())
    assert signal.getsignal(signal.SIGTERM) == before


def test_json_is_strict(capsys):
    _console.print_json({"file": Path("a"), "values": np.array([1, np.nan]), "n": np.int64(2)})
    assert json.loads(capsys.readouterr().out) == {"file": "a", "values": [1, None], "n": 2}


def test_table_keeps_long_and_bracketed_text_in_a_pipe(capsys):
    _console.print_table([("[red]a.wav", "word " * 50)])
    assert capsys.readouterr().out == "[red]a.wav  " + ("word " * 50).strip() + "\n"


@pytest.mark.parametrize("on_terminal", [True, False])
def test_progress_shows_on_a_terminal_only(on_terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: on_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setenv("TERM", "xterm")
    with _console.progress("Working") as update:
        update(0.5, "half way")
    assert "half way" in stream.getvalue() if on_terminal else stream.getvalue() == ""


@pytest.mark.parametrize(
    ("setting", "chosen", "source"),
    [
        ("", "numba", "default"),
        ("NumPy", "numpy", "ALLPOLE_BACKEND"),
        ("?", None, "ALLPOLE_BACKEND"),
    ],
)
def test_backends_reports_the_choice(setting, chosen, source, capsys, monkeypatch):
    monkeypatch.setenv("ALLPOLE_BACKEND", setting)
    assert main(["backends", "--json"]) == 0
    out, err = capsys.readouterr()
    statuses = [status._asdict() for status in allpole.list_backends()]
    assert json.loads(out) == {"backends": statuses, "chosen": chosen, "chosen_by": source}
    assert ("unknown backend '?'" in err) == (chosen is None)
