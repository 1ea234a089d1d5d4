"""Offers a backend without an entry point."""

from unittest import mock

from allpole import _registry


def register(name, backend):
    """Return a context in which `name` is a backend."""
    return mock.patch.dict(_registry._ready, {name: backend})
