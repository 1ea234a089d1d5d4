"""The oracle for `svf`, `delay` and `comb`: each sample of each signal is an unknown.

Every unknown is a given number plus a weighted sum of others, and SuperLU solves for all at once,
in double precision. Nothing here comes from a backend, the protocol or the API.

A rounding disturbs one equation. So a bound is `rounding` times the largest response in a batch row
to a disturbance of all equations at once, with random signs and with the signs of the solution.
"""

import numpy as np
import scipy.sparse
from numpy.polynomial import Polynomial
from scipy.sparse.linalg import splu

from allpole.verify._cases import Arrays, Case, sum_to
from allpole.verify._system import double, downsample, upsample
from allpole.verify._tolerance import rounding

FINAL = "the final state"


class Network:
    """A signal is an array `(..., samples)` of the unknowns' numbers."""

    def __init__(self, case: Case, arguments: Arrays | None = None) -> None:
        self._case, self._count = case, 0
        self._given = {name: double(v) for name, v in (arguments or case.arguments).items()}
        self._sizes = {name: self._given[name].shape[-1] for name in ("x", "state")}
        self._shapes = {name: value.shape for name, value in self._given.items()}
        if "samples" in self._given:
            self._given["samples"] = self._given["samples"][..., None]
        self._rows = {n: upsample(case, v) for n, v in self._given.items() if n not in self._sizes}
        self._terms: list[list[np.ndarray]] = []
        self._slopes: list[tuple[str, int, np.ndarray, np.ndarray, np.ndarray]] = []
        self._signals: list[np.ndarray] = []
        self._inputs = {name: self._new(size) for name, size in self._sizes.items()}
        self._y, self._final = self._svf() if case.filter == "svf" else self._delay_line()
        dtype = np.result_type(*self._given.values())
        to, source, weight = (np.concatenate(each, None) for each in zip(*self._terms, strict=True))
        matrix = scipy.sparse.csc_matrix((weight, (to, source)), (self._count,) * 2, dtype)
        self._factors = (
            splu(scipy.sparse.identity(self._count, dtype, "csc") - matrix) if self._count else None
        )
        self._dtype = dtype
        self._values = self._solve([(self._inputs[n], self._given[n]) for n in self._inputs], "N")

    @property
    def y(self) -> np.ndarray:
        return self._values[self._y]

    def expect(self) -> tuple[Arrays, Arrays]:
        """Return the output, the final state and the gradients, and then a bound for each."""
        case, values = self._case, self._values
        seeds = [
            (self._y, case.grad_y),
            (self._final, 0 if case.grad_state is None else case.grad_state),
        ]
        grads = self._solve(seeds, "H")
        share = rounding(case)
        if case.recipe.variant.delay_rows == "linear":  # A long delay is rounded more coarsely.
            share *= 1 + case.options["max_samples"] / 4
        error, grad_error = (
            share * self._response(*each) for each in ((values, "N"), (grads, "H"))
        )
        found = {name: grads[signal] for name, signal in self._inputs.items()}
        bounds = {name: grad_error * np.ones(each.shape) for name, each in self._inputs.items()}
        for name, rows in self._rows.items():
            found[name] = np.zeros((*self._y.shape, rows.shape[-1]), self._dtype)
            bounds[name] = np.zeros(found[name].shape)
        for name, column, to, source, slope in self._slopes:
            found[name][..., column] += grads[to] * (slope * values[source]).conj()
            bounds[name][..., column] += abs(slope) * (
                abs(grads[to]) * error + abs(values[source]) * grad_error
            )
        if "samples" in found:
            found["samples"] = found["samples"].real
        return (
            self._collect(found) | {"y": self.y, FINAL: values[self._final]},
            self._collect(bounds) | {"y": error, FINAL: error},
        )

    def _response(self, solution: np.ndarray, transposition: str) -> np.ndarray:
        every = np.concatenate(self._signals, axis=-1)
        signs = np.random.default_rng(0).choice([-1, 1], every.shape)
        sides = solution[every], signs * abs(solution[every])
        responses = (self._solve([(every, side)], transposition)[every] for side in sides)
        return np.maximum(*(abs(each).max(-1, keepdims=True) for each in responses))

    def _collect(self, full: Arrays) -> Arrays:
        """Sum what each sample of each batch row has for an argument into that argument's shape."""
        full |= {n: downsample(self._case, full[n], self._given[n].shape[-2]) for n in self._rows}
        return {
            n: sum_to(full[n], v.shape).reshape(self._shapes[n]) for n, v in self._given.items()
        }

    def _solve(self, entries: list, transposition: str) -> np.ndarray:
        side = np.zeros(self._count, self._dtype)
        for signal, values in entries:
            np.add.at(side, signal, np.broadcast_to(values, signal.shape))
        return side if self._factors is None else self._factors.solve(side, transposition)

    def _new(self, size: int | None = None) -> np.ndarray:
        shape = (*self._case.recipe.batch, self._sizes["x"] if size is None else size)
        self._signals.append(self._count + np.arange(np.prod(shape, dtype=int)).reshape(shape))
        self._count += self._signals[-1].size
        return self._signals[-1]

    def _add(self, to: np.ndarray, source: np.ndarray, weight: np.ndarray | int = 1) -> None:
        self._terms.append([to, source, np.broadcast_to(weight, to.shape)])

    def _weigh(
        self, to: np.ndarray, source: np.ndarray, name: str, column: int, sign: int = 1
    ) -> None:
        self._add(to, source, sign * self._rows[name][..., column])
        self._slopes.append((name, column, to, source, np.asarray(sign)))

    def _svf(self) -> tuple[np.ndarray, np.ndarray]:
        """Two integrators by the trapezoidal rule, in a loop that has no delay."""
        x, state = self._inputs.values()
        high, band, low, y, *after = (self._new() for _ in range(6))
        self._add(high, x)
        self._weigh(high, band, "c", 1, -1)
        self._add(high, low, -1)
        lines = [_line(state[..., i : i + 1], each) for i, each in enumerate(after)]
        for source, output, line in zip((high, band), (band, low), lines, strict=True):
            for to, start in ((output, line[..., :-1]), (line[..., 1:], output)):
                self._add(to, start)
                self._weigh(to, source, "c", 0)
        for column, source in enumerate((x, band, low), 2):
            self._weigh(y, source, "c", column)
        return y, np.stack([line[..., -1] for line in lines], axis=-1)

    def _delay_line(self) -> tuple[np.ndarray, np.ndarray]:
        (x, state), variant, length = (
            self._inputs.values(),
            self._case.recipe.variant,
            self._sizes["x"],
        )
        size = self._sizes["state"] - variant.zeros - variant.order
        pasts = np.split(state, [size, size + variant.zeros], axis=-1)
        v, w, y = (self._new() for _ in range(3))
        is_comb = variant.filter == "comb"
        lines = list(map(_line, pasts, (y if is_comb else x, v, w)))
        whole, fraction = np.divmod(np.broadcast_to(self._rows["samples"][..., 0], v.shape), 1)
        nodes = (-1, 0, 1, 2) if variant.fraction == "cubic" else (0, 1)
        for node in nodes:
            basis = Polynomial.fromroots([other for other in nodes if other != node])
            places = size + np.arange(length) - whole.astype(int) - node
            source = np.take_along_axis(lines[0], places, axis=-1)
            self._add(v, source, basis(fraction) / basis(node))
            self._slopes.append(("samples", 0, v, source, basis.deriv()(fraction) / basis(node)))
        for source in (x, w) if is_comb else (v,):
            self._add(y, source)
        for lag in range(variant.zeros + 1 if is_comb else 0):
            self._weigh(w, lines[1][..., variant.zeros - lag :][..., :length], "b", lag)
        for lag in range(variant.order):
            self._weigh(w, lines[2][..., variant.order - 1 - lag :][..., :length], "a", lag, -1)
        return y, np.concatenate([line[..., length:][..., ::-1] for line in lines], axis=-1)


def _line(past: np.ndarray, signal: np.ndarray) -> np.ndarray:
    return np.concatenate([past[..., ::-1], signal], axis=-1)
