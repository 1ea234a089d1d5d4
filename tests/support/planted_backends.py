"""Third-party backends for the tests: a correct one, and copies of it with one fault each."""

from unittest import mock

import numpy as np

from allpole.protocol import Backend, Plan, Timing
from allpole.verify import _runner, check_backend


def check_one(backend, filter_name, property_name):
    """Run one check of the standard effort. A failure is not shrunk, which would take long."""
    named = [each for each in _runner.PROPERTIES if each.name == property_name]
    (chosen,) = (
        named if len(named) == 1 else (each for each in named if filter_name in each.filters)
    )
    effort = _runner._EFFORTS["standard"]._replace(shrinks=False)
    with (
        mock.patch.object(_runner, "PROPERTIES", [chosen._replace(filters=[filter_name])]),
        mock.patch.dict(_runner._EFFORTS, standard=effort),
    ):
        return check_backend(backend, filters=[filter_name])


class Minimal(Backend):
    """Only the required methods, written from the protocol's docstrings."""

    def unavailable_reason(self):
        return None

    def from_numpy(self, array):
        return array

    def to_numpy(self, array):
        return array

    def forward(self, x, a, state, timing):
        order, length = a.shape[-1], x.shape[-1]
        batch = np.broadcast_shapes(x.shape[:-1], a.shape[:-2], state.shape[:-1])
        y = np.empty((*batch, order + length), x.dtype)
        y[..., :order] = state[..., ::-1]
        for n in range(length):
            past = y[..., n : n + order][..., ::-1]
            y[..., order + n] = x[..., n] - (timing.row_at(a, n) * past).sum(-1)
        return y[..., order:]

    def adjoint(self, grad_y, a, y, state, timing, want_a):
        *batch, length = grad_y.shape
        rows, order = a.shape[-2:]
        state = np.broadcast_to(state, (*batch, order))
        outputs = np.concatenate([state[..., ::-1], y], -1)
        grad = np.concatenate([np.zeros_like(state), grad_y], -1)
        grad_a = np.zeros((*batch, rows, order), a.dtype)
        for n in reversed(range(length)):
            g = grad[..., order + n, None]
            grad[..., n : n + order] -= g * self.adjoint_row(a, n, timing)[..., ::-1]
            k, next_k, weight = timing.locate(n, rows)
            product = g * outputs[..., n : n + order][..., ::-1].conj()
            grad_a[..., k, :] -= (1 - weight) * product
            grad_a[..., next_k, :] -= weight * product
        grad_a = self.merge_rows(grad_a, tuple(i for i in range(len(batch)) if a.shape[i] == 1))
        return grad[..., order:], grad_a, grad[..., :order][..., ::-1]

    def adjoint_row(self, a, n, timing):
        return timing.row_at(a, n).conj()

    def merge_rows(self, grad_a, axes):
        return grad_a.sum(axes, keepdims=True)


class Absent(Minimal):
    def unavailable_reason(self):
        return "its device is unplugged; plug it in"


class SectionsReversed(Minimal):
    def sections(self, x, b, a, state, timing, want_state):
        return super().sections(x, b[::-1], a[::-1], state, timing, want_state)


class TransposedReversed(Minimal):
    def transposed(self, x, b, a, state):
        return super().transposed(x, b[::-1], a[::-1], state)


class DropsUnspentState(Minimal):
    """After a block that is shorter than the order, the rest of SciPy's state is lost."""

    def transposed(self, x, b, a, state):
        return super().transposed(x, b, a, state * (np.arange(state.shape[-1]) < x.shape[-1]))


class ReadsPlanesAsRows(Minimal):
    def forward(self, x, a, state, timing):
        if a.mT.flags.c_contiguous:
            a = a.mT.reshape(a.shape)
        return super().forward(x, a, state, timing)


class WrongSign(Minimal):
    def forward(self, x, a, state, timing):
        return super().forward(x, -a, state, timing)


class WrongGradientSign(Minimal):
    def merge_rows(self, grad_a, axes):
        return -super().merge_rows(grad_a, axes)


class NotShifted(Minimal):
    """`gx[n]` takes `a[n, i-1]`, where it should take `a[n+i, i-1]`."""

    def adjoint_row(self, a, n, timing):
        taps = [timing.row_at(a, max(n - 1 - i, 0))[..., i] for i in range(a.shape[-1])]
        return np.stack(taps, -1).conj()


class DroppedState(Minimal):
    def forward(self, x, a, state, timing):
        return super().forward(x, a, np.zeros_like(state), timing)


class DroppedStateInAdjoint(Minimal):
    def adjoint(self, grad_y, a, y, state, timing, want_a):
        return super().adjoint(grad_y, a, y, np.zeros_like(state), timing, want_a)


class MissingConjugate(Minimal):
    def adjoint_row(self, a, n, timing):
        return timing.row_at(a, n)


class NeverInterpolates(Minimal):
    def forward(self, x, a, state, timing):
        return super().forward(x, a, state, Timing(timing.hop))


class SinglePrecisionInside(Minimal):
    def forward(self, x, a, state, timing):
        rounded = a.astype(np.complex64 if np.iscomplexobj(a) else np.float32)
        return super().forward(x, rounded.astype(a.dtype), state, timing)


class AveragesSharedRows(Minimal):
    def merge_rows(self, grad_a, axes):
        return grad_a.mean(axes, keepdims=True) if grad_a.size else super().merge_rows(grad_a, axes)


class SkipsLeftoverRows(Minimal):
    def forward(self, x, a, state, timing):
        y = super().forward(x, a, state, timing)
        if y.ndim == 2 and len(y) > 8:
            y[len(y) // 8 * 8 :] = 0
        return y


class ForgetsBetweenTiles(Minimal):
    def adjoint_row(self, a, n, timing):
        return super().adjoint_row(a, n, timing) * (n != 256)


class HidesNaN(Minimal):
    def forward(self, x, a, state, timing):
        return super().forward(np.nan_to_num(x), a, state, timing)


class ClipsCoefficients(Minimal):
    def forward(self, x, a, state, timing):
        return super().forward(x, a / np.maximum(abs(a), 1), state, timing)


class WritesToInput(Minimal):
    def forward(self, x, a, state, timing):
        y = super().forward(x, a, state, timing)
        if x.flags.writeable:
            x[...] = 0
        return y


class WidensType(Minimal):
    def forward(self, x, a, state, timing):
        return super().forward(x, a, state, timing) * np.float64(1)


class Crashes(Minimal):
    def adjoint(self, *arguments):
        raise RuntimeError("the kernel did not launch")


class ReversedFirState(Minimal):
    def fir(self, x, b, state, timing):
        return super().fir(x, b, state[..., ::-1], timing)


class PolesBeforeZeros(Minimal):
    def iir(self, x, b, a, state, timing):
        zeros = b.shape[-1] - 1
        resonant = self.forward(x, a, state[..., zeros:], timing)
        return self.fir(resonant, b, state[..., :zeros], timing)


class SwappedSmoothGradients(Minimal):
    def smooth_adjoint(self, *arguments):
        grad_x, grad_attack, grad_release, grad_state = super().smooth_adjoint(*arguments)
        return grad_x, grad_release, grad_attack, grad_state


class ReversedFinalState(Minimal):
    def plan_filter(self, signature):
        return _ReversingPlan(self, signature)


class _ReversingPlan(Plan):
    def run(self, inputs, want_state):
        y, state = super().run(inputs, want_state)
        return y, state[..., ::-1] if want_state else None


class ReusesItsOutput(Minimal):
    def __init__(self):
        self.outputs = {}

    def forward(self, x, a, state, timing):
        y = super().forward(x, a, state, timing)
        kept = self.outputs.setdefault((y.shape, y.dtype), y)
        kept[...] = y
        return kept


class RemembersStrides(Minimal):
    """Takes a signal to repeat along its batch if the last one of its shape did."""

    last = None

    def forward(self, x, a, state, timing):
        repeated, self.last = self.last == (x.shape, 0), (x.shape, x.strides[0])
        return super().forward(np.broadcast_to(x[:1], x.shape) if repeated else x, a, state, timing)


class NeedsBothGradients(Minimal):
    def iir_adjoint(self, *arguments):
        *_, want_b, want_a = arguments
        grad_x, *others = super().iir_adjoint(*arguments)
        return grad_x * (want_b or want_a), *others


class MultipliesPolesFirst(Minimal):
    """As a prefix scan does, it lets the product of eight rows meet the state."""

    @np.errstate(all="ignore")
    def forward(self, x, a, state, timing):
        y = super().forward(x, a, state, timing)
        if a.shape[-2] == x.shape[-1]:
            for n in range(0, x.shape[-1] - 8, 8):
                y[..., n + 8] += 0 * a[..., n : n + 8, :].prod(-2).sum(-1)
        return y


class StopsAtAThousandPoles(Minimal):
    def forward(self, x, a, state, timing):
        return super().forward(x, a[..., :1024], state[..., :1024], timing)


class ForgetsItsIntegrators(Minimal):
    def svf(self, x, c, state, timing):
        return super().svf(x, c, 0 * state, timing)


class IgnoresTheNextState(Minimal):
    def svf_adjoint(self, grad_y, grad_state, *rest):
        return super().svf_adjoint(grad_y, 0 * grad_state, *rest)


class TakesTheShorterSide(Minimal):
    """At a whole number of samples, its gradient is that of a delay that shrinks."""

    def delay_adjoint(self, grad_y, samples, *rest):
        return super().delay_adjoint(grad_y, np.nextafter(samples, 0), *rest)


class FeedsBackLate(Minimal):
    def sparse(self, x, a, lags):
        return super().sparse(x, a, lags + 1)


class HidesAPath(Minimal):
    """Lists a way for blocks of a million samples, and keeps that threshold when asked not to."""

    report = None

    def list_paths(self):
        return {"fir": ["short", "long"]}

    def with_path_report(self, report, small):
        backend = type(self)()
        backend.report = report
        return backend

    def fir(self, x, b, state, timing):
        if self.report:
            self.report("long" if x.shape[-1] > 10**6 else "short")
        return super().fir(x, b, state, timing)


class SpoilsOnePath(Minimal):
    """Another backend, with one result's last number 1% off in the calls that take one path."""

    def __init__(self, backend, path, result=0):
        self.backend, self.path, self.result, self.taken = backend, path, result, set()

    def list_paths(self):
        return self.backend.list_paths()

    def with_path_report(self, report, small):
        def tell(path):
            spoiling.taken.add(path)
            report(path)

        spoiling = SpoilsOnePath(self.backend.with_path_report(tell, small), self.path, self.result)
        return spoiling

    def plan_filter(self, signature):
        return _SpoilingPlan(self, signature)


class _SpoilingPlan(Plan):
    def run(self, *arguments):
        return self._spoil("run", arguments)

    def adjoint(self, *arguments):
        return self._spoil("adjoint", arguments)

    def _spoil(self, method, arguments):
        self.backend.taken.clear()
        results = getattr(self.backend.backend.plan_filter(self.signature), method)(*arguments)
        if self.backend.path in self.backend.taken:
            result = results[self.backend.result]
            if result is not None and result.size:
                result.flat[-1] *= 1.01
        return results
