"""What must hold for `svf`, `delay` and `comb`, beyond agreeing with their network."""

from collections.abc import Iterator
from typing import get_args

import numpy as np
import scipy.signal

from allpole import design
from allpole.design._bilinear import KINDS_WITH_GAIN
from allpole.design._cookbook import Kind
from allpole.verify._cases import Arrays, Case
from allpole.verify._expected import expect
from allpole.verify._network import FINAL, Network
from allpole.verify._subjects import Subject
from allpole.verify._system import double, upsample
from allpole.verify._tolerance import compare, rounding

# A central difference at this step is off by about 1e-9 of the signal, from rounding, and by less
# from truncation. It is also far too short to carry a delay across a whole number.
_STEP, _SLACK = 1e-6, 1e-7


def finite_differences(subject: Subject, case: Case) -> Iterator[float]:
    """The differences are the oracle's: in single precision a backend's own would prove little."""
    case = case._replace(grad_state=None)
    expected = expect(case)

    def difference(directions: Arrays) -> np.ndarray:
        def output(shift: float) -> np.ndarray:
            moved = {n: case.arguments[n] + shift * double(d) for n, d in directions.items()}
            return Network(case, case.arguments | moved).y

        return (output(_STEP) - output(-_STEP)) / (2 * _STEP)

    # The output's bound is its roundings times the largest response to a disturbance.
    slack = expected.bounds["y"] * (_SLACK / rounding(case))
    gradients = subject.gradients(case)
    for name, change in case.directions.items():
        yield compare(
            f"the gradient in {name}, along a random direction,",
            np.vdot(double(gradients[name]), double(change)).real,
            np.vdot(double(case.grad_y), difference({name: change})).real,
            (expected.bounds[name] * abs(change)).sum() + (abs(case.grad_y) * slack).sum(),
        )
    if subject.has_tangent(case.filter):
        # The tangent is the same filter, driven by a term or two for each argument.
        bound = 2 * len(case.directions) * expected.bounds["y"] + slack
        yield compare("the tangent", subject.tangent(case), difference(case.directions), bound)


def blocks(subject: Subject, case: Case) -> Iterator[float]:
    hop, length = case.options.get("hop", 1), case.recipe.length
    row = int(np.random.default_rng(case.recipe.seed).integers(2, length // hop - 1))
    state, parts = case.arguments["state"], []
    cuts = (slice(row * hop), slice(row + (hop > 1))), (slice(row * hop, None), slice(row, None))
    for samples, rows in cuts:
        own = {"x": case.arguments["x"][..., samples], "state": state}
        for name in case.arguments.keys() - own.keys():
            value, axes = case.arguments[name], () if name == "samples" else (slice(None),)
            own[name] = value[(..., rows, *axes)] if value.shape[-1 - len(axes)] > 1 else value
        y, state = subject.run(case._replace(arguments=own))
        parts.append(y)
    values, bounds = expect(case)
    for name, got in (("y", np.concatenate(parts, axis=-1)), (FINAL, state)):
        yield compare(f"after a cut at {row * hop}, {name}", got, values[name], bounds[name])


def held_still(subject: Subject, case: Case) -> Iterator[float]:
    """Each kind of `design.svf` against SciPy's filter with the rows of `design.biquad`."""
    random, x = np.random.default_rng(case.recipe.seed), case.arguments["x"]
    for kind in get_args(Kind):
        frequency, q, gain_db = random.uniform((0.02, 0.5, -9), (0.45, 4, 9))
        options = {
            "sample_rate": 1,
            "q": q,
            "gain_db": gain_db if kind in KINDS_WITH_GAIN else None,
        }
        b, a = design.biquad(kind, frequency, **options)
        c = design.svf(kind, frequency, **options, dtype=x.dtype)[None]
        state = np.zeros((*case.recipe.batch, 2), x.dtype)
        still = case._replace(arguments={"x": x, "c": c, "state": state}, options={})
        expected = np.broadcast_to(scipy.signal.lfilter(b, [1, *a], double(x)), case.grad_y.shape)
        yield compare(f"a {kind}'s y", subject.run(still)[0], expected, expect(still).bounds["y"])


def dense_rows(subject: Subject, case: Case) -> Iterator[float]:
    """A `comb` with a plain gain and linear reading, against the backend's own `forward`."""
    x, samples, b, state = (case.arguments[name] for name in ("x", "samples", "b", "state"))
    delays, gains = upsample(case, double(samples)[..., None]), upsample(case, double(b))
    a = -gains * np.maximum(1 - abs(np.arange(1, state.shape[-1] + 1) - delays), 0)
    recipe = case.recipe._replace(variant=case.recipe.variant._replace(filter="forward"))
    dense = Case(recipe, {"x": x, "a": a.astype(x.dtype), "state": state}, {}, case.grad_y, {})
    bound = 2 * expect(case).bounds["y"]
    for name, got, expected in zip(
        ("y", FINAL), subject.run(case), subject.run(dense), strict=True
    ):
        yield compare(name, got, expected, bound)
