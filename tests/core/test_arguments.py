"""Bad arguments get an error that names them, before any kernel sees them."""

import numpy as np
import pytest
import torch

import allpole
from allpole import adjoint, fir, forward, iir, smooth, tangent

X, A = np.ones(4), np.zeros((4, 2))

WRONG_VALUES = [
    (lambda: forward(X, A[:3]), r"^a has shape \(3, 2\), so 3 rows for 4 samples; expected 4"),
    (lambda: forward(X, A, hop=2), "^a .* expected 2 or 3 at hop=2"),
    (lambda: forward(X, A, state=[0.0]), r"^state has shape \(1,\); expected \(..., 2\)"),
    (lambda: forward(X, A, state=0.0), r"^state has shape \(\)"),
    (lambda: forward(1.0, A), "^x is a scalar"),
    (lambda: forward(None, A), "^x is None"),
    (lambda: forward(X, 0.5), "^a is a scalar"),
    (lambda: forward([[1.0], [1.0, 2.0]], [0.5]), "^x is a list that does not form an array"),
    (lambda: forward(np.ones((3, 4)), np.ones((2, 4, 1))), r"^a has the batch axes \(2,\)"),
    (lambda: forward(np.ones((3, 4)), A, state=np.ones((2, 2))), "^state has the batch axes"),
    (lambda: forward(X, A, hop=0), "^hop is 0"),
    (lambda: forward(X, A, interpolation="cubic"), "^interpolation is 'cubic'"),
    (lambda: adjoint(X[:3], A, X), r"^grad_y has shape \(3,\); expected \(4,\)"),
    (lambda: adjoint(X, np.zeros((2, 4, 2)), X), "^a has the batch axes"),
    (lambda: adjoint(X, A, X, state=np.zeros((3, 2))), "^state has the batch axes"),
    (lambda: adjoint(X, A, X, grad_state=[1.0]), "^grad_state has shape"),
    (lambda: tangent(X[:3], None, A, X), "^dx has shape"),
    (lambda: tangent(None, A[:, :1], A, X), "^da has shape"),
    (lambda: tangent(None, None, A, X, dstate=[1.0]), "^dstate has shape"),
    (lambda: fir(X, A[:3]), "^b has shape"),
    (lambda: fir(X, []), "^b .* at least one tap"),
    (lambda: fir(X, A, state=[0.0, 0.0]), r"^state .* expected \(..., 1\)"),
    (lambda: iir(X, A, A[:2]), "^a has shape"),
    (lambda: iir(X, A, A, state=[0.0, 0.0]), r"^state .* expected \(..., 3\)"),
    (lambda: smooth(np.ones((3, 4)), [0.1, 0.2], 0.1), "^attack has the batch axes"),
    (lambda: smooth(X, 0.1, 0.1, state=[1.0, 1.0]), "^state has shape"),
    (lambda: forward(torch.ones(4), torch.ones(1, device="meta")), "^a is on meta but x is on cpu"),
    (lambda: forward(torch.ones(4), torch.ones(3, 2)), "^a has shape"),
]
WRONG_TYPES = [
    (lambda: forward(["a"], [0.5]), "^x has the type <U1"),
    (lambda: forward(X, {}), "^a has the type object"),
    (lambda: forward(X, A, hop=1.0), "^hop is 1.0"),
    (lambda: forward(X, A, hop=True), "^hop is True"),
    (lambda: forward(X, A, hop=np.array(1.5)), "^hop is"),
    (lambda: forward(X, A, backend=1), "^backend was given 1"),
    (lambda: smooth(X * 1j, 0.1, 0.1), "complex numbers"),
    (lambda: smooth(X, None, 0.1), "None"),
]


@pytest.mark.parametrize(
    ("kind", "call", "message"),
    [(ValueError, *row) for row in WRONG_VALUES] + [(TypeError, *row) for row in WRONG_TYPES],
)
def test_the_error_names_the_argument(kind, call, message):
    with pytest.raises(kind, match=message) as caught:
        call()
    assert isinstance(caught.value, allpole.AllpoleError)


@pytest.mark.parametrize("hop", [np.int16(2), np.array(2), torch.tensor(2)])
def test_hop_may_be_any_kind_of_integer(hop):
    assert fir(X, [[0.0], [1.0]], hop=hop, backend="numpy").tolist() == [0, 0.5, 1, 1]
