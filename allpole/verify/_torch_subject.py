"""Runs a case on tensors, with gradients from autograd and tangents from forward mode."""

import warnings
from collections.abc import Collection
from itertools import combinations
from typing import Any

import numpy as np
import torch

import allpole
from allpole.verify._cases import Arrays, Case, laid_out
from allpole.verify._subjects import Subject


class TorchSubject(Subject):
    def __init__(self, name: str) -> None:
        super().__init__(name)
        self._devices = ["cpu"]
        if torch.cuda.is_available() and ("cupy", True, None) in allpole.list_backends():
            self._devices.append("cuda")

    def subsets(self, case: Case) -> list[list[str]]:
        names = list(case.arguments)
        if case.filter == "transposed" and not case.recipe.variant.order:
            names.remove("a")  # It is empty, and takes no part in the graph.
        sizes = range(1, len(names) + 1)
        return [list(some) for size in sizes for some in combinations(names, size)]

    def has_tangent(self, filter_name: str) -> bool:
        return True

    @torch.enable_grad()
    def gradients(
        self, case: Case, wanted: Collection[str] | None = None, grad_state: Any = None
    ) -> Arrays:
        names = list(wanted or case.arguments)
        grad_state = case.grad_state if grad_state is None else grad_state
        seeds = [self._send(case, seed) for seed in (case.grad_y, grad_state) if seed is not None]
        with self._lend(case, case.arguments) as tensors:
            leaves = [tensors[name].requires_grad_() for name in names]
            found = torch.autograd.grad(self._filter(case, tensors)[: len(seeds)], leaves, seeds)
        return {
            name: self._fetch(case, f"the gradient in {name}", gradient)
            for name, gradient in zip(names, found, strict=True)
        }

    def tangent(self, case: Case) -> np.ndarray:
        directions = {name: self._send(case, value) for name, value in case.directions.items()}
        with self._lend(case, case.arguments) as tensors, warnings.catch_warnings():
            # Torch's forward mode, on its first use, calls a deprecated function of Torch's own.
            warnings.filterwarnings("ignore", ".*torch.jit.script")
            # Torch cannot give an expanded tensor a direction that does not repeat as it does.
            own = {
                n: t.contiguous() if 0 in t.stride() != directions[n].stride() else t
                for n, t in tensors.items()
            }
            dy = torch.func.jvp(lambda t: self._filter(case, t)[0], (own,), (directions,))[1]
        return self._fetch(case, "the tangent", dy)

    def _send(self, case: Case, array: np.ndarray, name: str = "") -> Any:
        layout = case.layout_of(name)
        device = self._devices[case.recipe.seed % len(self._devices)]
        if layout in ("reversed", "read-only"):
            # Torch has neither, but has a kind of view that NumPy lacks: the lazy conjugate.
            return torch.from_numpy(np.array(array.conj())).to(device).conj()
        return torch.from_numpy(laid_out(array, layout)).to(device)

    def _fetch(self, case: Case, what: str, array: Any) -> np.ndarray:
        return super()._fetch(case, what, array.numpy(force=True))
