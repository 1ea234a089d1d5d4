"""The one route of every filter call: check, plan, run. The first two happen once per signature."""

import sys
from dataclasses import dataclass

from allpole import _dispatch, _registry
from allpole._core.arguments import check_filter, check_timing, names_of, shapes_of
from allpole._core.arrays import unify
from allpole._mistakes import Watcher, watchers_for
from allpole.protocol import Array, Backend, FilterName, Inputs, Plan, Signature

_MOST_KNOWN = 256


@dataclass(frozen=True, slots=True)
class _Prepared:
    plan: Plan
    watchers: list[Watcher]
    library: str
    backend_name: str
    backend: Backend


_known: dict[object, _Prepared] = {}


def run_filter(
    name: FilterName,
    inputs: Inputs,
    return_state: bool,
    hop: int | None,
    interpolation: str,
    argument: str | None,
    cubic: bool = False,
) -> Array | tuple[Array, Array]:
    """Run a filter on the inputs that `Signature` lists. `argument` is the caller's `backend`."""
    options, torch = (name, not return_state, interpolation, cubic), sys.modules.get("torch")
    prepared = None
    if torch is None or not torch.compiler.is_dynamo_compiling():
        try:  # noqa: SIM105  `suppress` takes as long as a short block's kernel.
            prepared = _known.get(_key(inputs, options, hop, argument))
        except (AttributeError, TypeError, RuntimeError):  # Lists, symbolic shapes, bad options.
            pass

    if prepared is None or _registry._ready.get(prepared.backend_name) is not prepared.backend:
        library, inputs = unify(names_of(name, len(inputs)), inputs)
        timing = check_timing(hop, interpolation)
        hop = None if hop is None else timing.hop
        chosen = None if inputs[0] is None else _dispatch.choose(argument, library, inputs)
        if chosen is None:  # The graph that is being traced will choose, each time that it runs.
            check_filter(name, shapes_of(inputs), hop)
            call = name, inputs, timing, return_state, cubic
            results = _dispatch.run("run_filter", argument, library, *call)
            return results if return_state else results[0]
        key = _key(inputs, options, hop, argument)
        key = repr(key) if library == "cupy" else key  # CuPy's devices have no hash.
        prepared, backend = _known.get(key), _registry.load(chosen)
        if prepared is None or prepared.backend is not backend:
            check_filter(name, shapes := shapes_of(inputs), hop)
            signature = Signature.of(name, inputs, timing, cubic)
            plan = _dispatch.backend_for(argument, library, inputs).plan_filter(signature)
            watchers = watchers_for(
                library, signature, shapes, return_state or shapes[3] is not None
            )
            if len(_known) >= _MOST_KNOWN:
                _known.clear()
            prepared = _known[key] = _Prepared(plan, watchers, library, chosen, backend)

    for watch in prepared.watchers:
        watch(inputs[1], inputs[2])
    if prepared.library != "cupy":
        results = prepared.plan.run(inputs, return_state)
    else:
        with inputs[0].device:  # CuPy alone would use the current device.
            results = prepared.plan.run(inputs, return_state)
    return results if return_state else results[0]


def _key(inputs: Inputs, options: object, hop: object, argument: str | None) -> object:
    """All that the checks and the plan depend on. Only keys of converted arrays are stored."""
    x, b, a, state = inputs[:4]
    return (
        type(x),
        x.shape,
        x.dtype,
        x.device,
        b is None or (type(b), b.shape, b.dtype, b.device),
        a is None or (type(a), a.shape, a.dtype, a.device),
        state is None or (type(state), state.shape, state.dtype, state.device),
        len(inputs) == 4 or (type(delay := inputs[4]), delay.shape, delay.dtype, delay.device),
        options,
        hop is None or (type(hop), hop),
        _registry.choose(argument),
    )
