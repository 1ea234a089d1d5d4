"""The one route of every filter call: check, plan, run. The first two happen once per signature."""

from collections.abc import Sequence
from typing import NamedTuple

from allpole import _dispatch, _registry
from allpole._core.arguments import check_filter, check_timing, shapes_of
from allpole._core.arrays import unify
from allpole._core.signature import FilterName
from allpole._mistakes import Watcher, watchers_for
from allpole.protocol import Array, Backend, Plan, Signature

_NAMES = ("x", "b", "a", "state")
_MOST_KNOWN = 256


class _Prepared(NamedTuple):
    plan: Plan
    watchers: list[Watcher]
    backend: Backend
    """Keeps alive the backend whose `id` is in the key, since a plugin need not be hashable."""


_known: dict[tuple[object, ...], _Prepared] = {}


def run_filter(
    name: FilterName,
    arrays: Sequence[Array],
    return_state: bool,
    hop: int | None,
    interpolation: str,
    argument: str | None,
) -> Array | tuple[Array, Array]:
    """Run a filter on `(x, b, a, state)`. `argument` is the caller's `backend` argument."""
    library, arrays = unify(_NAMES, arrays)
    timing = check_timing(hop, interpolation)
    x, b, a, state = arrays
    chosen = None if x is None else _dispatch.choose(argument, library, arrays)
    if chosen is None:
        # A traced shape may be a symbol, so nothing about it can be remembered.
        check_filter(name, shapes_of(arrays), hop)
        results = _dispatch.run("run_filter", argument, library, name, arrays, timing, return_state)
        return results if return_state else results[0]

    backend = _registry.load(chosen)
    key = (
        (name, chosen, id(backend), library, timing, hop is None, bool(return_state)),
        x.dtype,
        x.shape,
        b is None or b.shape,
        a is None or a.shape,
        state is None or state.shape,
    )
    prepared = _known.get(key)
    if prepared is None:
        shapes = shapes_of(arrays)
        check_filter(name, shapes, hop)
        signature = Signature.of(name, arrays, timing)
        plan = _dispatch.backend_for(chosen, library).plan_filter(signature)
        watchers = watchers_for(library, signature, shapes, return_state or state is not None)
        if len(_known) >= _MOST_KNOWN:
            _known.clear()
        prepared = _known[key] = _Prepared(plan, watchers, backend)

    for watch in prepared.watchers:
        watch(b, a)
    if library == "cupy":
        with x.device:  # CuPy alone would use the current device.
            results = prepared.plan.run(arrays, return_state)
    else:
        results = prepared.plan.run(arrays, return_state)
    return results if return_state else results[0]
