"""`patch`, on the real libraries and on small ones made here."""

import importlib
import sys
from types import ModuleType

import pytest
import torch

import allpole
from allpole import compat
from allpole.compat import patch, sample_wise_lpc
from support.originals import torchaudio_functional

LIBRARIES = "torchlpc", "torchaudio", "torchcomp"
OLD_TORCHLPC = "def sample_wise_lpc(x, a, zi=None): ..."


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Hide the real libraries, and return a function that writes a module."""
    for name in [name for name in sys.modules if name.partition(".")[0] in LIBRARIES]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.syspath_prepend(tmp_path)

    def write(name, code):
        (tmp_path / f"{name}.py").write_text(code)
        importlib.invalidate_caches()

    write("torchlpc", OLD_TORCHLPC)
    write("torchaudio", "raise OSError('built for another Torch')")
    write("torchcomp", "raise ModuleNotFoundError('No module named torchcomp')")
    yield write
    for path in tmp_path.glob("*.py"):
        sys.modules.pop(path.stem, None)


@pytest.fixture
def torchlpc(write):
    return importlib.import_module("torchlpc")


def test_it_skips_what_is_absent_or_broken_and_adds_no_name(torchlpc):
    with patch() as patched:
        assert patched.names == ("torchlpc.sample_wise_lpc",)
        assert torchlpc.sample_wise_lpc is sample_wise_lpc
        assert not hasattr(torchlpc, "linear_recurrence")


def test_dependencies_switch_and_switch_back_whenever_they_were_imported(write, torchlpc):
    original = torchlpc.sample_wise_lpc
    for name in "early", "late":
        write(name, "from torchlpc import sample_wise_lpc as lpc")
    write("moved", "from allpole.compat import sample_wise_lpc as lpc")
    early = importlib.import_module("early")
    with patch():
        late, moved = map(importlib.import_module, ("late", "moved"))
        assert early.lpc is late.lpc is sample_wise_lpc
    assert early.lpc is late.lpc is torchlpc.sample_wise_lpc is original
    assert moved.lpc is compat.sample_wise_lpc is sample_wise_lpc is not original


def test_it_acts_at_once_and_repeats_and_nests(torchlpc):
    original, first = torchlpc.sample_wise_lpc, patch()
    assert torchlpc.sample_wise_lpc is sample_wise_lpc
    with first:
        assert patch().names == first.names
        with patch():
            pass
        assert torchlpc.sample_wise_lpc is sample_wise_lpc
    assert torchlpc.sample_wise_lpc is original


def test_an_error_passes_through_and_undoes_it(torchlpc):
    original = torchlpc.sample_wise_lpc
    with pytest.raises(KeyError), patch():
        raise KeyError
    assert torchlpc.sample_wise_lpc is original


def test_what_was_assigned_meanwhile_stays(torchlpc):
    with patch():
        torchlpc.sample_wise_lpc = print
    assert torchlpc.sample_wise_lpc is print


def test_lazy_modules_stay_asleep_and_other_entries_are_passed_over(torchlpc, monkeypatch):
    class Lazy(ModuleType):
        def __getattribute__(self, name):
            raise AssertionError(f"{name} was read")

    with monkeypatch.context() as entries:
        for name, entry in {"lazy": Lazy("lazy"), "blocked": None, "odd": 3}.items():
            entries.setitem(sys.modules, name, entry)
        with patch():
            assert torchlpc.sample_wise_lpc is sample_wise_lpc


@pytest.fixture
def filtered(monkeypatch):
    """The names of the filters that allpole has run."""
    names, run_filter = [], allpole._filters.run_filter
    monkeypatch.setattr(
        allpole._filters, "run_filter", lambda *call: names.append(call[0]) or run_filter(*call)
    )
    with allpole.use_backend("numpy"):
        yield names


def test_it_reaches_torchaudios_submodules_and_transforms(filtered):
    functional, torchaudio = torchaudio_functional(), sys.modules["torchaudio"]
    x = torch.linspace(0, 900, 2000, dtype=torch.float64).sin()[None] / 9
    a, b = torch.tensor([[1, -0.5], [1, 0.2]], dtype=x.dtype)
    deemphasis, loudness = torchaudio.transforms.Deemphasis(), torchaudio.transforms.Loudness(4000)

    def program():
        direct = torchaudio.functional.lfilter(x, a, b), functional.filtering.lfilter(x, a, b)
        return *direct, deemphasis(x), loudness(x)

    with patch():
        results = program()
        for name in compat.torchaudio.__all__:
            assert getattr(functional, name) is getattr(compat.torchaudio, name)
    assert filtered == ["iir"] * 5
    torch.testing.assert_close(results, program())
    assert len(filtered) == 5


def test_it_reaches_torchcomp_and_its_own_import_of_torchlpc():
    torchcomp = pytest.importorskip("torchcomp")
    before = dict(vars(torchcomp)), dict(vars(torchcomp.core))
    with patch():
        for name in compat.torchcomp.__all__:
            assert getattr(torchcomp, name) is getattr(compat.torchcomp, name)
        assert torchcomp.core.compressor_core is compat.torchcomp.compressor_core
        assert torchcomp.core.sample_wise_lpc is sample_wise_lpc
    assert (vars(torchcomp), vars(torchcomp.core)) == before
