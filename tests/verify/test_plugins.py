"""The suite can fail: each planted fault, installed through a real entry point, is caught."""

import json

import pytest

import allpole
from allpole import _registry
from allpole.cli import main
from allpole.verify import check_backend
from support import planted_backends

ORACLES = {"linear system", "finite differences", "unrolled formula"}

# The filter to check, and properties that must each notice the fault.
FAULTS = {
    "WrongSign": ("forward", {*ORACLES, "scipy", "adjoint identity"}),
    "WrongGradientSign": ("forward", {*ORACLES, "adjoint identity", "single gradients"}),
    "NotShifted": ("forward", {*ORACLES, "adjoint identity"}),
    "DroppedState": ("forward", {*ORACLES, "scipy", "blocks"}),
    "DroppedStateInAdjoint": ("forward", {*ORACLES, "blocks"}),
    "MissingConjugate": ("forward", {*ORACLES, "adjoint identity"}),
    "NeverInterpolates": ("forward", {*ORACLES, "control rate"}),
    "SinglePrecisionInside": ("forward", {"linear system", "unrolled formula"}),
    "AveragesSharedRows": ("forward", ORACLES),
    "SkipsLeftoverRows": ("forward", ORACLES),
    "ForgetsBetweenTiles": ("forward", {"linear system", "finite differences"}),
    "HidesNaN": ("forward", {"NaN"}),
    "ClipsCoefficients": ("forward", {"unrolled formula"}),
    "WritesToInput": ("forward", ORACLES),
    "WidensType": ("forward", {*ORACLES, "empty input"}),
    "Crashes": ("forward", ORACLES),
    "ReversedFinalState": ("forward", {"linear system", "blocks"}),
    "ReversedFirState": ("fir", {"linear system", "scipy", "blocks"}),
    "PolesBeforeZeros": ("iir", {"linear system", "scipy"}),
    "SectionsReversed": ("sections", {"sections"}),
    "TransposedReversed": ("transposed", {"transposed"}),
    "ReadsPlanesAsRows": ("forward", {"planes and ramps"}),
    "SwappedSmoothGradients": ("smooth", {"linear system", "finite differences"}),
    "ForgetsItsIntegrators": ("svf", {"linear system", "blocks"}),
    "IgnoresTheNextState": ("svf", {"linear system"}),
    "TakesTheShorterSide": ("delay", {"whole delays"}),
    "FeedsBackLate": ("comb", {"linear system", "dense rows", "blocks"}),
}

# The filter, the property of the standard effort that must notice the fault, and what it says.
RARE_FAULTS = {
    "ReusesItsOutput": ("forward", "repeated calls", "y["),
    "RemembersStrides": ("forward", "repeated calls", "y["),
    "NeedsBothGradients": ("iir", "repeated calls", "the gradient in x["),
    "MultipliesPolesFirst": ("forward", "hard cases", "scene='silence'"),
    "StopsAtAThousandPoles": ("forward", "high orders", "order=2001"),
    "DropsUnspentState": ("transposed", "transposed shapes", "the final state["),
    "HidesAPath": ("fir", "paths", "no call reached these listed paths: 'long'"),
}


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Install classes of `planted_backends` as pip would, and forget them afterwards."""
    monkeypatch.setattr(_registry, "_ready", dict(_registry._ready))

    def install(*classes):
        folder = tmp_path / "planted-1.0.dist-info"
        folder.mkdir()
        (folder / "METADATA").write_text("Metadata-Version: 2.1\nName: planted\nVersion: 1.0\n")
        entries = [f"{name.lower()} = {planted_backends.__name__}:{name}" for name in classes]
        (folder / "entry_points.txt").write_text("\n".join(["[allpole.backends]", *entries]))
        monkeypatch.syspath_prepend(tmp_path)

    return install


@pytest.fixture
def plugins_alone(monkeypatch):
    monkeypatch.setattr(_registry, "_BUILT_IN", {})
    monkeypatch.setattr(_registry, "_ready", {})


@pytest.mark.parametrize("fault", FAULTS)
def test_planted_fault_is_caught(fault, install):
    install(fault)
    filter_name, must_fail = FAULTS[fault]
    report = check_backend(fault, effort="quick", filters=[filter_name])
    assert not report.passed
    assert must_fail <= {check.property for check in report.checks if check.failure}
    if fault != "Crashes":
        assert not [failure for failure in report.failures if "Error:" in failure]


@pytest.mark.parametrize("fault", RARE_FAULTS)
def test_rare_fault_is_caught_by_the_standard_effort(fault, install):
    install(fault)
    filter_name, property_name, words = RARE_FAULTS[fault]
    (failure,) = planted_backends.check_one(fault, filter_name, property_name).failures
    assert words in failure
    assert "Error:" not in failure


@pytest.mark.slow
def test_minimal_plugin_passes_the_standard_effort(install):
    install("Minimal")
    assert (
        check_backend("minimal", filters=["fir", "smooth", "svf", "delay", "comb"]).failures == []
    )


def test_minimal_plugin_passes_and_absent_one_is_skipped(plugins_alone, install, capsys):
    install("Minimal", "Absent")
    assert main(["verify", "--effort", "quick", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    absent, minimal = report["backends"]
    assert report["passed"]
    assert absent == {
        "name": "absent",
        "status": "skipped",
        "reason": "its device is unplugged; plug it in",
        "checks": [],
    }
    assert minimal["status"] == "passed"
    assert {check["filter"] for check in minimal["checks"]} == {
        "forward",
        "fir",
        "iir",
        "smooth",
        "svf",
        "delay",
        "comb",
    }


def test_command_shows_failures_and_skips(plugins_alone, install, capsys, tmp_path, monkeypatch):
    install("Crashes", "Absent")
    monkeypatch.chdir(tmp_path)
    before = set(tmp_path.iterdir())
    assert main(["verify", "--effort", "quick"]) == 1
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert lines[1] == "absent skipped its device is unplugged; plug it in"
    assert lines[2].startswith("crashes failed")
    assert lines[4] == "crashes: forward, linear system:"
    assert lines[5].startswith("RuntimeError: the kernel did not launch, at dtype='float32'")
    assert set(tmp_path.iterdir()) == before


@pytest.mark.parametrize(("name", "cause"), [("Absent", "unplugged"), ("nowhere", "unknown")])
def test_backend_asked_for_by_name_must_run(name, cause, install, capsys):
    install("Absent")
    assert main(["verify", "--backend", "numpy", "--backend", name]) == 1
    out, err = capsys.readouterr()
    assert out == ""
    assert cause in err
    assert "--backend" in err
    with pytest.raises(allpole.AllpoleError, match=cause):
        check_backend(name)


def test_backends_command_lists_plugins_and_the_choice(install, capsys, monkeypatch):
    install("Minimal", "Absent")
    monkeypatch.setenv("ALLPOLE_BACKEND", "Minimal")
    assert main(["backends"]) == 0
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert {"numpy yes", "minimal yes", "absent no its device is unplugged; plug it in"} < {*lines}
    assert lines[-1] == "Data on the CPU runs on minimal, chosen by ALLPOLE_BACKEND."
