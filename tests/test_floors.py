"""`make test-oldest` must install what `pyproject.toml` promises to work with."""

import tomllib
from pathlib import Path

from packaging.requirements import Requirement
from packaging.version import Version

TESTS = Path(__file__).parent


def _versions(lines, operator):
    return {
        requirement.name: Version(bound.version)
        for requirement in map(Requirement, lines)
        for bound in requirement.specifier
        if bound.operator == operator
    }


def test_the_oldest_pins_are_the_floors():
    project = tomllib.loads((TESTS.parent / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    wanted = [line for name in extras if not name.startswith("cuda") for line in extras[name]]
    wanted += project["dependencies"]
    lines = (TESTS / "requirements-oldest.txt").read_text().splitlines()
    pins = _versions([line for line in lines if line and not line.startswith("#")], "==")
    assert pins == _versions(wanted, ">=")
    assert set(pins) == {Requirement(line).name for line in wanted}
