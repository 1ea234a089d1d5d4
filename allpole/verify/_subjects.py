"""Runs a case on the backend under test. NumPy arrays go in and come out."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from itertools import combinations
from typing import Any, cast

import numpy as np

import allpole
from allpole import _dispatch, _registry
from allpole._calls import run_filter
from allpole._core.arguments import check_timing
from allpole.protocol import FilterName, Signature
from allpole.verify._cases import Arrays, Case, laid_out, sum_to
from allpole.verify._tolerance import MismatchError, check_shape

_CORE_RANKS = {"x": 1, "b": 2, "a": 2, "c": 2, "attack": 0, "release": 0, "samples": 1, "state": 1}
_SLOTS = {"x": 0, "b": 1, "c": 1, "attack": 1, "a": 2, "release": 2, "state": 3, "samples": 4}
_LACKS_AN_AXIS = ("attack", "release", "samples")


class Subject:
    """A kernel backend, whose derivatives come from its adjoint and tangent methods."""

    def __init__(self, name: str) -> None:
        self.name = name

    def has_threads(self) -> bool:
        backend = _registry.load(self.name)
        return backend.with_thread_limit(1) is not backend

    def list_paths(self, filter_name: str) -> Collection[str]:
        return _registry.load(self.name).list_paths().get(filter_name, ())

    @contextmanager
    def reporting(self, reached: set[str], small: bool) -> Iterator["Subject"]:
        """Give the same backend, made to add each path that it takes to `reached`."""
        backend = _registry.load(self.name).with_path_report(reached.add, small)
        name = f"{self.name} reporting to {id(reached)}"
        with _registry.offer(name, backend):
            yield type(self)(name)

    def subsets(self, case: Case) -> list[list[str]]:
        """List every choice of gradients. The protocol always gives those in `x` and the state."""
        names = [name for name in case.arguments if name not in ("x", "state")]
        sizes = () if case.in_series else range(len(names) + 1)
        return [["x", *some, "state"] for size in sizes for some in combinations(names, size)]

    def has_tangent(self, filter_name: str) -> bool:
        return filter_name == "forward"

    def run(self, case: Case) -> tuple[np.ndarray, np.ndarray]:
        """Return the output and the final state."""
        with self._lend(case, case.arguments) as arguments:
            y, state = self._filter(case, arguments)
        return self._fetch(case, "y", y), self._fetch(case, "the final state", state)

    def output(self, case: Case) -> np.ndarray:
        """Like `run`, but no final state is asked for, and a default first one is left out."""
        given = dict(case.arguments)
        if (given["state"] == (case.filter == "smooth")).all() and _has_whole_batch(case):
            del given["state"]
        with self._lend(case, given) as arguments:
            y = self._filter(case, arguments, return_state=False)
        return self._fetch(case, "y", y)

    def gradients(
        self, case: Case, wanted: Collection[str] | None = None, grad_state: Any = None
    ) -> Arrays:
        """Return the gradients in the `wanted` arguments, by default all, each in its shape.

        `grad_state`, the gradient in the final state, is for `forward` with all wanted.
        """
        y, _ = self.run(case)
        with self._lend(case, {**case.arguments, "y": y, "grad_y": case.grad_y}) as arrays:
            if case.filter == "forward" and wanted is None:
                found = allpole.adjoint(
                    *(arrays[name] for name in ("grad_y", "a", "y")),
                    state=arrays["state"],
                    grad_state=grad_state,
                    backend=self.name,
                    **case.options,
                )._asdict()
                check_shape("the gradient in x", found["x"], y.shape)
            else:
                found = self._protocol_adjoint(case, arrays, wanted or case.arguments)
        return {
            name: sum_to(self._fetch(case, f"the gradient in {name}", found[name]), value.shape)
            for name, value in case.arguments.items()
            if wanted is None or name in wanted
        }

    def tangent(self, case: Case) -> np.ndarray:
        """Return the change in the output along the case's directions."""
        changes = {f"d{name}": value for name, value in case.directions.items()}
        given = {name: case.arguments[name] for name in ("a", "state")}
        with self._lend(case, {**changes, **given, "y": self.run(case)[0]}) as arrays:
            dy = allpole.tangent(**arrays, backend=self.name, **case.options)
        return self._fetch(case, "the tangent", dy)

    def _filter(self, case: Case, arguments: dict[str, Any], return_state: bool = True) -> Any:
        if case.filter == "transposed":  # The drop-ins for SciPy reach only some of its shapes.
            inputs = [arguments.get(name) for name in case.arguments]
            return run_filter("transposed", inputs, return_state, None, "hold", self.name)
        function = getattr(allpole, case.filter)
        return function(**arguments, **case.options, return_state=return_state, backend=self.name)

    def _protocol_adjoint(self, case: Case, arrays: Arrays, wanted: Collection[str]) -> Arrays:
        """Call the protocol itself: the public API has only the whole adjoint of `forward`."""
        batch, grad_y, y = case.recipe.batch, arrays["grad_y"], arrays["y"]
        inputs: list[Any] = [None] * (5 if "samples" in case.arguments else 4)
        for name in case.arguments:
            array = arrays[name][(None,) * (len(batch) + _CORE_RANKS[name] - arrays[name].ndim)]
            array = np.asarray(array, grad_y.dtype)
            inputs[_SLOTS[name]] = array[..., None] if name in _LACKS_AN_AXIS else array
        wants = [slot in {_SLOTS[name] for name in wanted} for slot in range(len(inputs))]
        timing = check_timing(case.options.get("hop"), case.options.get("interpolation", "linear"))
        cubic = case.options.get("fraction") == "cubic"
        signature = Signature.of(cast(FilterName, case.filter), inputs, timing, cubic)
        plan = _dispatch.backend_for(self.name, "numpy").plan_filter(signature)
        reads_x, reads_y = signature.reads(wants)
        read = inputs[0] if reads_x else None, *inputs[1:]
        gradients = plan.adjoint(grad_y, read, y if reads_y else None, wants, case.grad_state)
        found = {}
        for name in wanted:
            result, shape = gradients[_SLOTS[name]], inputs[_SLOTS[name]].shape
            has_rows = name in ("b", "a", "c", "samples")
            check_shape(
                f"the gradient in {name}", result, shape if has_rows else (*batch, shape[-1])
            )
            found[name] = result[..., 0] if name in _LACKS_AN_AXIS else result
        return found | ({"samples": found["samples"].real} if "samples" in found else {})

    @contextmanager
    def _lend(self, case: Case, arrays: Arrays) -> Iterator[dict[str, Any]]:
        """Lend out copies in the case's memory layout, and check that they come back unchanged."""
        copies = {name: self._send(case, array, name) for name, array in arrays.items()}
        yield copies
        for name, copy in copies.items():
            if not np.array_equal(self._fetch(case, name, copy), arrays[name], equal_nan=True):
                raise MismatchError(f"the input {name} was written to")

    def _send(self, case: Case, array: np.ndarray, name: str = "") -> Any:
        return laid_out(array, case.layout_of(name))

    def _fetch(self, case: Case, what: str, array: Any) -> np.ndarray:
        dtype = case.arguments["samples" if what.endswith("samples") else "x"].dtype
        if array.dtype != dtype:
            raise MismatchError(f"{what} is {array.dtype}; expected {dtype}")
        return array


def _has_whole_batch(case: Case) -> bool:
    return case.arguments["x"].shape[:-1] == case.recipe.batch
