"""`linear_recurrence`, against its equation, and against torchlpc where that has it."""

import pytest
import torch

import allpole
from allpole.compat import linear_recurrence
from support.originals import assert_same_with_gradients, described, for_seeds, uniform


def by_the_equation(a, x, zi=None):
    outputs = [0 if zi is None else zi]
    for pole, sample in zip(a.T, x.T, strict=True):
        outputs.append(sample + pole * outputs[-1])
    return torch.stack(outputs[1:], 1)


@pytest.fixture(scope="module", params=["equation", "torchlpc"])
def reference(request):
    if request.param == "equation":
        return by_the_equation
    torchlpc = pytest.importorskip("torchlpc")
    return getattr(torchlpc, "linear_recurrence", None) or pytest.skip("torchlpc is too old")


def test_the_signature(reference):
    assert described(linear_recurrence) == described(reference)


@for_seeds(8)
def test_results_and_gradients_match(reference, random):
    shape = random.randint(1, 3), random.randint(1, 20)
    a, x, zi = (uniform(random, -1, 1, *size) for size in (shape, shape, shape[:1]))
    with allpole.use_backend("numpy"):
        assert_same_with_gradients(linear_recurrence, reference, a, x, random.choice([zi, None]))


@pytest.mark.parametrize(
    "shapes", [[(2, 5), (2, 4)], [(2, 1), (2, 4)], [(4,), (4,)], [(2, 4), (2, 4), (2, 1)]]
)
def test_wrong_shapes_raise_what_torchlpcs_assertions_do(shapes):
    with pytest.raises(AssertionError, match="has shape") as caught:
        linear_recurrence(*map(torch.zeros, shapes))
    assert isinstance(caught.value, allpole.AllpoleError)
