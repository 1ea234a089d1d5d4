"""Each of a call's routes through autograd, under each way to keep or change what it saved."""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial
from itertools import product
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint

from allpole.verify._cases import Case
from allpole.verify._expected import Expected, expect
from allpole.verify._subjects import Subject
from allpole.verify._tolerance import MismatchError

_Call = Callable[..., tuple[Tensor, Tensor]]

_REFUSAL = re.compile("modified (by an )?inplace")  # Of a tensor, or of the base of a view.


class _Watching(TorchDispatchMode):
    """Changes nothing, but might be a tracer, so filters go through the registered operators."""

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return func(*args, **(kwargs or {}))


def _directly(call: _Call, *tensors: Tensor) -> tuple[Tensor, Tensor]:
    return call(*tensors)


def _mapped(call: _Call, *tensors: Tensor) -> tuple[Tensor, Tensor]:
    y, state = torch.func.vmap(call)(*(tensor[None] for tensor in tensors))
    return y[0], state[0]


def _with_clones(call: _Call, *tensors: Tensor) -> tuple[Tensor, Tensor]:
    with torch.autograd.graph.saved_tensors_hooks(lambda t: t.detach().clone(), lambda t: t):
        return call(*tensors)


_ROUTES = {
    "training": _directly,
    "create_graph": _directly,
    "torch.func": _mapped,
    "the operator": _directly,
}
_KEEPERS: dict[str, Any] = {
    "no hooks": _directly,
    "hooks that clone": _with_clones,
    "a reentrant checkpoint": partial(checkpoint, use_reentrant=True),
    "a checkpoint": partial(checkpoint, use_reentrant=False),
}


@torch.enable_grad()
def saved_tensors(subject: Subject, case: Case) -> Iterator[float]:
    """Every gradient is right, or Torch refuses because a tensor that it needs has changed."""
    expected = expect(case)
    for route, keeper, changed in product(_ROUTES, _KEEPERS, (None, "y", *case.arguments)):
        try:
            with _Watching() if route == "the operator" else nullcontext():
                shares = list(_train(subject, case, expected, route, keeper, changed))
            yield from shares
        except (MismatchError, RuntimeError) as error:
            may_refuse = changed is not None and keeper != "hooks that clone"
            if not (may_refuse and _REFUSAL.search(str(error))):
                change = f", and {changed} changed in place" if changed else ""
                raise MismatchError(f"through {route}, with {keeper}{change}: {error}") from error


def _train(
    subject: Subject, case: Case, expected: Expected, route: str, keeper: str, changed: str | None
) -> Iterator[float]:
    leaves = {name: subject._send(case, v).requires_grad_() for name, v in case.arguments.items()}
    inputs = {name: leaf.clone() for name, leaf in leaves.items()}

    def call(*tensors: Tensor) -> tuple[Tensor, Tensor]:
        return subject._filter(case, dict(zip(inputs, tensors, strict=True)))

    def layer(*tensors: Tensor) -> tuple[Tensor, Tensor]:
        y, state = _ROUTES[route](call, *tensors)
        return y.add_(1) if changed == "y" else y, state

    y, state = _KEEPERS[keeper](layer, *inputs.values())
    if changed in inputs:
        inputs[changed].detach().add_(1)
    fetch = partial(subject._fetch, case)
    seeds = [
        subject._send(case, each) for each in (case.grad_y, case.grad_state) if each is not None
    ]
    if changed != "y":
        yield from expected.compare_outputs(fetch("y", y), fetch("the final state", state))
    for retain_graph in (True, False) if changed is None else (False,):
        with warnings.catch_warnings():
            # A reentrant checkpoint needs `backward`. The cycle that it warns of is broken below.
            warnings.filterwarnings("ignore", r"Using backward\(\) with create_graph")
            torch.autograd.backward(
                (y, state)[: len(seeds)], seeds, retain_graph, route == "create_graph"
            )
        found = {name: fetch(f"the gradient in {name}", leaf.grad) for name, leaf in leaves.items()}
        yield from expected.compare_gradients(found)
        for leaf in leaves.values():
            leaf.grad.detach().fill_(torch.nan)  # The next pass must not depend on this one's.
            leaf.grad = None
