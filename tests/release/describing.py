"""The public interface as plain data."""

import argparse
import dataclasses
import importlib
import inspect
import pkgutil
from unittest import mock

import allpole
from allpole.cli import main


def public_modules():
    """The contents of `allpole_backends` may change, so it is left out: see docs/conventions.md."""
    found = [module.name for module in pkgutil.walk_packages(allpole.__path__, "allpole.")]
    names = ["allpole", *(name for name in found if "._" not in name)]
    return [name for name in names if hasattr(importlib.import_module(name), "__all__")]


def describe_module(name):
    module = importlib.import_module(name)
    return {name: _describe(getattr(module, name)) for name in module.__all__}


def _describe(value):
    if inspect.isclass(value) and _is_ours(value):
        return _describe_class(value)
    if callable(value) and _is_ours(value):
        return {"parameters": _parameters(value)}
    return {}


def _is_ours(value):
    return (getattr(value, "__module__", None) or "").startswith("allpole")


def _describe_class(cls):
    names = {name for base in filter(_is_ours, cls.__mro__) for name in vars(base)}
    public = sorted(name for name in names if not name.startswith("_") or name == "__call__")
    fields = list(getattr(cls, "_fields", []))
    if dataclasses.is_dataclass(cls):
        fields = [field.name for field in dataclasses.fields(cls)]
    members = {name: _describe(getattr(cls, name)) for name in public}
    bases = [base.__name__ for base in cls.__mro__[1:] if _is_public_base(base)]
    description = {
        "bases": bases,
        "abstract": sorted(getattr(cls, "__abstractmethods__", [])),
        "fields": fields,
        "members": {name: {} for name in fields} | members,
    }
    if not issubclass(cls, BaseException):
        description["parameters"] = _parameters(cls)
    return description


def _is_public_base(base):
    return issubclass(base, Exception) or base.__name__ in ("tuple", "Module")


def _parameters(function):
    return [
        {"name": name, "kind": parameter.kind.name}
        | ({} if parameter.default is parameter.empty else {"default": repr(parameter.default)})
        for name, parameter in inspect.signature(function).parameters.items()
    ]


def describe_commands():
    """Return the arguments of every command, under names such as "allpole fit phaser"."""
    with mock.patch.object(
        argparse.ArgumentParser, "parse_args", autospec=True, side_effect=SystemExit
    ) as parse_args:
        main([])
    return dict(_commands("allpole", parse_args.call_args.args[0]))


def _commands(name, parser):
    positionals, flags = [], {}
    for action in parser._actions:
        if action.nargs == argparse.PARSER:
            for word, subparser in action.choices.items():
                yield from _commands(f"{name} {word}", subparser)
        elif action.option_strings:
            flags |= dict.fromkeys(action.option_strings, _argument(action))
        else:
            positionals.append({"name": action.metavar or action.dest} | _argument(action))
    yield name, {"positionals": positionals, "flags": flags}


def _argument(action):
    return {
        "nargs": action.nargs,
        "required": action.required,
        "default": repr(action.default),
        "choices": None if action.choices is None else list(action.choices),
    }
