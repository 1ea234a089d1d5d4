"""The interface may grow, but nothing that was released may vanish, move or change its default."""

import json
from ast import literal_eval

import pytest

from .describing import describe_commands, describe_module
from .releases import RELEASES

RELEASED = {
    name: json.loads((release.folder / "interface.json").read_text())
    for name, release in RELEASES.items()
}
# These list all that there is of something, and so grow with the library.
DEFAULTS_TO_ALL = {("allpole.verify.check_backend", "filters")}


def each(part):
    return [(release, name) for release in RELEASED for name in RELEASED[release][part]]


def check_parameters(old, new, where):
    by_name = {parameter["name"]: parameter for parameter in new}
    for position, was in enumerate(old):
        now = by_name.pop(was["name"], None)
        assert now is not None, f"{where} lost the parameter {was['name']}"
        if (where, was["name"]) in DEFAULTS_TO_ALL:
            assert {*literal_eval(was["default"])} <= {*literal_eval(now["default"])}
            now["default"] = was["default"]
        assert now == was, f"{where} changed the parameter {was['name']}"
        if "POSITIONAL" in was["kind"]:
            assert new.index(now) == position, f"{where} moved the parameter {was['name']}"
    for name, added in by_name.items():
        assert "default" in added or "VAR" in added["kind"], f"{where} now requires {name}"


def check_names(old, new, where):
    for name, was in old.items():
        place = f"{where}.{name}"
        assert name in new, f"{place} is gone"
        now = new[name]
        assert was.keys() <= now.keys(), f"{place} is another kind of thing"
        if "parameters" in was:
            check_parameters(was["parameters"], now["parameters"], place)
        if "members" in was:
            assert set(was["bases"]) <= set(now["bases"]), f"{place} lost a base class"
            assert set(now["abstract"]) <= set(was["abstract"]), f"{place} asks more of subclasses"
            # A tuple that grows can no longer be unpacked as it was.
            kept = now["fields"] if "tuple" in was["bases"] else now["fields"][: len(was["fields"])]
            assert kept == was["fields"], f"{place} changed its fields"
            check_names(was["members"], now["members"], place)


def check_argument(was, now, where):
    for key in ("nargs", "default"):
        assert now[key] == was[key], f"{where} changed its {key}"
    assert was["required"] or not now["required"], f"{where} is now required"
    if now["choices"] is not None:
        assert was["choices"] is not None, f"{where} took any value"
        assert set(was["choices"]) <= set(now["choices"]), f"{where} lost a choice"


@pytest.mark.parametrize(("release", "module"), each("modules"))
def test_a_module_keeps_its_names_and_signatures(release, module):
    check_names(RELEASED[release]["modules"][module], describe_module(module), module)


@pytest.mark.parametrize(("release", "command"), each("commands"))
def test_a_command_keeps_its_arguments(release, command):
    old, new = RELEASED[release]["commands"][command], describe_commands()[command]
    count = len(old["positionals"])
    for was, now in zip(old["positionals"], new["positionals"][:count], strict=True):
        assert now["name"] == was["name"]
        check_argument(was, now, was["name"])
    for flag, was in old["flags"].items():
        assert flag in new["flags"], f"{flag} is gone"
        check_argument(was, new["flags"].pop(flag), flag)
    added = [*new["positionals"][count:], *new["flags"].values()]
    assert not any(argument["required"] for argument in added)
