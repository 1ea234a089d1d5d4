"""Every way that Torch takes derivatives, against its own derivatives of a plain loop."""

import itertools

import pytest
import torch
from torch.autograd import forward_ad
from torch.func import grad, hessian, jacfwd, jacrev, jvp, vjp, vmap

import allpole
from support.unrolled_torch import assert_close, problem

PROBLEMS = [
    ("forward", {}),
    ("forward", {"hop": 3}),
    ("forward", {"hop": 3, "interpolation": "hold"}),
    ("forward", {"hop": 3, "dtype": torch.complex128}),
    ("fir", {"hop": 3}),
    ("iir", {}),
    ("iir", {"hop": 3, "dtype": torch.complex128}),
    ("smooth", {}),
]


@pytest.fixture(params=PROBLEMS, ids=lambda p: "-".join(map(str, [p[0], *p[1].values()])))
def case(request):
    name, options = request.param
    return problem(name, **options)


@pytest.fixture(autouse=True)
def _reference_kernels():
    """The wrapper is under test here. Its many shapes would each compile a Numba kernel."""
    with allpole.use_backend("numpy"):
        yield


def flattened(function, inputs):
    """A nonlinear real loss of one real vector that holds all the inputs."""
    reals = [torch.view_as_real(t) if t.is_complex() else t for t in inputs]

    def loss(vector):
        pieces = vector.split([t.numel() for t in reals])
        tensors = [p.reshape(t.shape) for p, t in zip(pieces, reals, strict=True)]
        y = function(
            *(torch.complex(*t.unbind(-1)) if inputs[0].is_complex() else t for t in tensors)
        )
        return (y.real + 0.5 * y.imag if y.is_complex() else y).sin().sum()

    return loss, torch.cat([t.reshape(-1) for t in reals])


def along_directions(function, inputs):
    """The same loss on a plane through the inputs, which keeps third derivatives small."""
    loss, point = flattened(function, inputs)
    generator = torch.Generator().manual_seed(1)
    directions = 0.2 * torch.randn(len(point), 2, dtype=point.dtype, generator=generator)
    return lambda step: loss(point + directions @ step), point.new_zeros(2)


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, 2, 3])
def test_forward_and_reverse_mode_nest_in_every_order(case, order):
    ours, loop, inputs = case
    expected, origin = along_directions(loop, inputs)
    for _ in range(order):
        expected = jacrev(expected)
    expected = expected(origin)
    for modes in itertools.product([jacfwd, jacrev], repeat=order):
        function, _ = along_directions(ours, inputs)
        for mode in modes:
            function = mode(function)
        assert_close(function(origin), expected)


def test_hessian(case):
    ours, loop, inputs = case
    (mine, point), (theirs, _) = flattened(ours, inputs), flattened(loop, inputs)
    assert_close(hessian(mine)(point), hessian(theirs)(point))


def test_each_argument_alone(case):
    ours, loop, inputs = case

    def derivatives(function, index):
        def of_one(tensor):
            return function(*inputs[:index], tensor, *inputs[index + 1 :])

        leaf = inputs[index].clone().requires_grad_()
        y, tangent = jvp(of_one, (inputs[index],), (inputs[index].cos(),))
        pulled = vjp(of_one, inputs[index])[1](y.cos())
        return y, tangent, pulled, torch.autograd.grad(of_one(leaf), leaf, y.cos())

    for index in range(len(inputs)):
        assert_close(derivatives(ours, index), derivatives(loop, index))


def test_vmap_over_any_argument(case):
    ours, loop, inputs = case
    for index, tensor in enumerate(inputs):
        axes = tuple(-1 if i == index else None for i in range(len(inputs)))
        mapped = list(inputs)
        mapped[index] = torch.stack([tensor, 0.5 * tensor, 0.8 * tensor], -1)

        def with_gradients(function):
            gradients = grad(lambda *t: function(*t).abs().sum(), tuple(range(len(inputs))))
            return lambda *tensors: (function(*tensors), gradients(*tensors))

        assert_close(*(vmap(with_gradients(f), axes)(*mapped) for f in (ours, loop)))


def test_autograd_to_third_order(case):
    def third_derivative(function):
        loss, point = flattened(function, case[2])
        value = loss(point.requires_grad_())
        for _ in range(3):
            (gradient,) = torch.autograd.grad(value, point, create_graph=True)
            value = gradient.cos().sum()
        return gradient

    assert_close(third_derivative(case[0]), third_derivative(case[1]))


def test_dual_tensors_forwards_and_over_a_backward_pass(case):
    def tangents(function):
        loss, point = flattened(function, case[2])
        with forward_ad.dual_level():
            value = loss(forward_ad.make_dual(point.requires_grad_(), point.detach().cos()))
            (gradient,) = torch.autograd.grad(value, point)
            return [forward_ad.unpack_dual(t).tangent for t in (value, gradient)]

    assert_close(tangents(case[0]), tangents(case[1]))


def test_batched_gradients_of_a_graph_built_outside_any_transform(case):
    def jacobians(function):
        leaves = [t.clone().requires_grad_() for t in case[2]]
        y = function(*leaves)
        seeds = torch.stack([y.detach().cos(), y.detach().sin()])
        mapped = vmap(lambda seed: torch.autograd.grad(y, leaves, seed, retain_graph=True))(seeds)
        return mapped, torch.autograd.grad(y, leaves, seeds, is_grads_batched=True)

    assert_close(jacobians(case[0]), jacobians(case[1]))


def test_gradcheck(case):
    ours, _, inputs = case
    leaves = [t.clone().requires_grad_() for t in inputs]
    batched = {"check_batched_grad": True, "fast_mode": True}
    assert torch.autograd.gradcheck(
        ours, leaves, check_forward_ad=True, check_batched_forward_grad=True, **batched
    )
    assert torch.autograd.gradgradcheck(ours, leaves, check_fwd_over_rev=True, **batched)


def test_adjoint_and_tangent_are_differentiable_themselves():
    ours, loop, (x, a, state) = problem("forward", hop=3)

    def explicit(a):
        y, options = ours(x, a, state), {"state": state, "hop": 3}
        return *allpole.adjoint(x, a, y, **options), allpole.tangent(x, a.cos(), a, y, **options)

    def automatic(a):
        tangent = jvp(lambda x, a: loop(x, a, state), (x, a), (x, a.cos()))[1]
        return *vjp(loop, x, a, state)[1](x), tangent

    assert_close(explicit(a), automatic(a))
    assert_close(jacfwd(explicit)(a), jacfwd(automatic)(a))
    assert_close(*(torch.autograd.functional.jacobian(f, a) for f in (explicit, automatic)))


@pytest.mark.parametrize(("length", "order"), [(0, 2), (3, 0), (1, 3)])
def test_degenerate_sizes_under_transforms(length, order):
    x, a, state = torch.ones(length), torch.full((order,), 0.5), torch.ones(order)

    def loss(a):
        return allpole.forward(x, a, state=state).square().sum() + a.square().sum()

    # y[0] = 1 - sum(a), and nothing else depends on `a`.
    expected = 2 * torch.eye(order) + 2 * min(length, 1)
    torch.testing.assert_close(vjp(grad(loss), a)[1](state)[0], expected @ state)
    torch.testing.assert_close(jvp(grad(loss), (a,), (state,))[1], expected @ state)
