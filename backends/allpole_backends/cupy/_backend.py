"""The protocol's methods: allocate the results, and queue the kernels that fill them."""

import copy
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from allpole.protocol import Array, Backend, Timing
from allpole_backends.cupy import _recursion, _taps, _verdicts
from allpole_backends.cupy._launcher import Launcher
from allpole_backends.cupy._operands import timeline

_Method = TypeVar("_Method", bound=Callable[..., Any])


def _on_its_device(method: _Method) -> _Method:
    """Run a method on the device of its arrays, which need not be the current one."""

    @functools.wraps(method)
    def wrapper(self: "KernelBackend", first: Array, *rest: Any, **named: Any) -> Any:
        with self._launcher.device_of(first):
            return method(self, first, *rest, **named)

    return cast(_Method, wrapper)


class KernelBackend(Backend):
    """The CUDA kernels on any launcher. No filter waits for the device or reads from it."""

    def __init__(
        self,
        launcher: Launcher,
        devices: _verdicts.Devices,
        rule: _recursion.ChunkRule = _recursion.chunk_length,
    ) -> None:
        self._launcher, self._devices, self._rule = launcher, devices, rule
        self._faults: dict[int, str | None] = {}

    def device_fault(self, index: int) -> str | None:
        """Say which path is wrong on a device, by how much and what to do, or return None.

        The first call for a device compares every path with the reference, unless an earlier
        process saw this build pass there. Later calls cost one look-up.
        """
        if index not in self._faults:
            self._faults[index] = _verdicts.fault(index, self._devices, self._launcher, self._with)
        return self._faults[index]

    @_on_its_device
    def forward(self, x: Array, a: Array, state: Array, timing: Timing) -> Array:
        y, time = self._output(x, a.shape[:-2], state.shape[:-1]), timeline(timing, x.shape[-1], a)
        _recursion.recurse(self._launcher, self._rule, x, a, state, y, time, reverse=False)
        return y

    @_on_its_device
    def adjoint(
        self, grad_y: Array, a: Array, y: Array, state: Array, timing: Timing, want_a: bool
    ) -> tuple[Array, Array | None, Array]:
        launcher, time = self._launcher, timeline(timing, grad_y.shape[-1], a)
        grad_x, grad_state = self._gradients(grad_y, a.shape[-1])
        _recursion.recurse(launcher, self._rule, grad_y, a, grad_state, grad_x, time, reverse=True)
        if not want_a:
            return grad_x, None, grad_state
        grad_a = _taps.coefficient_gradient(
            launcher, grad_x, y, state, a.shape, time, feedback=True
        )
        return grad_x, grad_a, grad_state

    @_on_its_device
    def tangent(
        self, dx: Array, da: Array, dstate: Array, a: Array, y: Array, state: Array, timing: Timing
    ) -> Array:
        drive = self._output(dx, da.shape[:-2], y.shape[:-1], state.shape[:-1])
        time = timeline(timing, dx.shape[-1], da)
        _taps.tangent_drive(self._launcher, dx, da, y, state, drive, time)
        return self.forward(drive, a, dstate, timing)

    @_on_its_device
    def fir(self, x: Array, b: Array, state: Array, timing: Timing) -> Array:
        y = self._output(x, b.shape[:-2], state.shape[:-1])
        _taps.fir(self._launcher, x, b, state, y, timeline(timing, x.shape[-1], b))
        return y

    @_on_its_device
    def fir_adjoint(
        self, grad_y: Array, b: Array, x: Array, state: Array, timing: Timing, want_b: bool
    ) -> tuple[Array, Array | None, Array]:
        launcher, time = self._launcher, timeline(timing, grad_y.shape[-1], b)
        grad_x, grad_state = self._gradients(grad_y, b.shape[-1] - 1)
        _taps.fir_transposed(launcher, grad_y, b, grad_state, grad_x, time)
        if not want_b:
            return grad_x, None, grad_state
        grad_b = _taps.coefficient_gradient(
            launcher, grad_y, x, state, b.shape, time, feedback=False
        )
        return grad_x, grad_b, grad_state

    @_on_its_device
    def smooth(self, x: Array, attack: Array, release: Array, state: Array) -> Array:
        y = self._output(x, attack.shape[:-1], release.shape[:-1], state.shape[:-1])
        _recursion.smooth(self._launcher, self._rule, x, attack, release, state, y)
        return y

    @_on_its_device
    def smooth_adjoint(
        self, grad_y: Array, x: Array, attack: Array, release: Array, y: Array, state: Array
    ) -> tuple[Array, Array, Array, Array]:
        slopes = _taps.smooth_slopes(self._launcher, x, attack, release, y, state)
        a, c = slopes[0, ..., None], slopes[1, ..., None]
        grad, _, grad_state = self.adjoint(grad_y, a, y, state, Timing(), False)
        shape, time = (*y.shape[:-1], 1, 1), timeline(Timing(), y.shape[-1], state[..., None])
        grad_attack, grad_release = (
            _taps.coefficient_gradient(
                self._launcher, grad, slope, state, shape, time, feedback=False
            )[..., 0]
            for slope in (slopes[2], slopes[3])
        )
        return self.fir(grad, c, state[..., :0], Timing()), grad_attack, grad_release, grad_state

    # The generic versions add only copies to the methods above.
    iir_adjoint = _on_its_device(Backend.iir_adjoint)
    sections = _on_its_device(Backend.sections)

    def _with(self, launcher: Launcher, rule: _recursion.ChunkRule) -> Backend:
        backend = copy.copy(self)
        backend._launcher, backend._rule = launcher, rule
        return backend

    def _output(self, x: Array, *batches: tuple[int, ...]) -> Array:
        batch = np.broadcast_shapes(x.shape[:-1], *batches)
        return self._launcher.empty((*batch, x.shape[-1]), x.dtype)

    def _gradients(self, grad_y: Array, order: int) -> tuple[Array, Array]:
        grad_state = self._launcher.empty((*grad_y.shape[:-1], order), grad_y.dtype)
        return self._output(grad_y), grad_state


class CupyBackend(KernelBackend):
    """Runs on the device of its arrays, on CuPy's current stream for that device."""

    library = "cupy"

    def __init__(self) -> None:
        # Imported late, so that the launch code can be tested where CuPy cannot be imported.
        from allpole_backends.cupy import _device

        super().__init__(_device.CupyLauncher(), _device.CupyDevices())
        self._device = _device

    def unavailable_reason(self) -> str | None:
        return self._device.unavailable_reason() or self.device_fault(self._device.current_index())

    def from_numpy(self, array: Array) -> Array:
        return self._device.cupy.asarray(array)

    def to_numpy(self, array: Array) -> Array:
        return self._device.cupy.asnumpy(array)
