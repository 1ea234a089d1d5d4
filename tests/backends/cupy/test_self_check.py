"""The check that a device must pass before it is used, with the CPU harness as the device."""

import contextlib
import shutil
from types import SimpleNamespace

import pytest

from allpole_backends.cupy import _verdicts
from allpole_backends.cupy._trials import trials
from support import cuda_harness
from support.cuda_harness import CpuDevices, CpuLauncher, HarnessBackend, RecordingLauncher
from support.cuda_harness.faults import FAULTS, CheckedBackend

pytestmark = [
    pytest.mark.skipif(bool(cuda_harness.MISSING), reason=str(cuda_harness.MISSING)),
    pytest.mark.xdist_group("cuda-harness"),
]

FIRST = "sequential forward"


@pytest.fixture
def checks(monkeypatch):
    """Cuts the check down to its first trial, and gains an entry each time that it runs."""
    runs, first = [], next(trials())
    monkeypatch.setattr(
        "allpole_backends.cupy._comparison.trials", lambda: runs.append(first) or [first]
    )
    monkeypatch.setattr(_verdicts, "_verdicts", {})
    return runs


def _in_a_new_process(fault=None, *, folder, index=0):
    _verdicts._verdicts.clear()
    return CheckedBackend(fault, folder).device_fault(index)


def test_right_kernels_pass_and_every_one_is_run():
    launcher = RecordingLauncher(run=True)
    assert HarnessBackend(launcher=launcher).device_fault(0) is None
    names = {kernel.expression.partition("<")[0] for kernel in launcher.kernels}
    assert names == cuda_harness.defined_kernels()


def test_every_path_has_a_planted_fault():
    assert sorted(FAULTS) == sorted(trial.path for trial in trials())


@pytest.mark.parametrize(
    "path",
    [path if path == FIRST else pytest.param(path, marks=pytest.mark.slow) for path in FAULTS],
)
def test_a_planted_fault_is_caught_and_named(path):
    backend = CheckedBackend(path)
    assert f"on device 0: the path '{path}' " in backend.device_fault(0)
    assert "choose a CPU backend" in backend.unavailable_reason()


def test_a_pass_is_remembered_for_its_device(checks, tmp_path):
    for index, runs in [(0, 1), (0, 1), (1, 2), (0, 2), (1, 2)]:
        assert _in_a_new_process(folder=tmp_path, index=index) is None
        assert len(checks) == runs


def test_a_pass_does_not_cover_another_build(checks, tmp_path):
    assert _in_a_new_process(folder=tmp_path) is None
    assert FIRST in _in_a_new_process(FIRST, folder=tmp_path)


@pytest.mark.parametrize("file", ["scan.cu", "single.cuh", "_recursion.py"])
def test_a_pass_does_not_cover_changed_source(checks, tmp_path, monkeypatch, file):
    package = shutil.copytree(cuda_harness.FOLDER, tmp_path / "package")
    monkeypatch.setattr(_verdicts, "resources", SimpleNamespace(files=lambda name: package))
    _in_a_new_process(folder=tmp_path)
    (package / file).write_text("changed")
    _in_a_new_process(folder=tmp_path)
    assert len(checks) == 2


def test_a_failure_is_remembered_by_the_process_alone(checks, tmp_path):
    assert all(CheckedBackend(FIRST, tmp_path).device_fault(0) for _ in range(2))
    assert (len(checks), list(tmp_path.iterdir())) == (1, [])
    assert _in_a_new_process(FIRST, folder=tmp_path)
    assert len(checks) == 2


@pytest.mark.parametrize("damage", [b"", b"passed ", b"\xff\x00"])
def test_a_damaged_record_does_not_count_and_is_replaced(checks, tmp_path, damage):
    _in_a_new_process(folder=tmp_path)
    (record,) = tmp_path.iterdir()
    record.write_bytes(damage)
    assert [_in_a_new_process(folder=tmp_path) for _ in range(2)] == [None, None]
    assert len(checks) == 2


def test_an_unwritable_folder_is_harmless(checks, tmp_path):
    (tmp_path / "file").touch()
    assert [_in_a_new_process(folder=tmp_path / "file/passes") for _ in range(2)] == [None, None]
    assert len(checks) == 2


def _crash(*_):
    raise RuntimeError("illegal\naddress")


@pytest.mark.parametrize(
    ("owner", "method"), [(CpuLauncher, "enqueue"), (CpuDevices, "build"), (CpuDevices, "isolated")]
)
def test_an_error_is_a_fault_on_one_line(checks, tmp_path, monkeypatch, owner, method):
    monkeypatch.setattr(owner, method, _crash)
    assert "raised RuntimeError (illegal address)" in _in_a_new_process(folder=tmp_path)
    assert list(tmp_path.iterdir()) == []


def test_a_failed_clean_up_does_not_hide_the_path(checks, monkeypatch):
    @contextlib.contextmanager
    def isolated(self, index):
        yield
        _crash()

    monkeypatch.setattr(CpuDevices, "isolated", isolated)
    assert FIRST in CheckedBackend(FIRST).device_fault(0)
