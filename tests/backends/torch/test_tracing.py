"""`torch.compile`, `torch.export` and the registered operators."""

import io

import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx

import allpole
import allpole.compat
from support.unrolled_torch import assert_close, problem

pytestmark = pytest.mark.xdist_group("tracing")  # One process pays for importing the compiler.
FILTERS = [("forward", {}), ("fir", {"hop": 3}), ("iir", {"hop": 3}), ("smooth", {})]


@pytest.fixture(autouse=True)
def _fresh_compiler(monkeypatch):
    monkeypatch.setenv("ALLPOLE_BACKEND", "numpy")
    torch.compiler.reset()


def with_gradients(function, inputs):
    leaves = [t.clone().requires_grad_() for t in inputs]
    y = function(*leaves)
    return y, torch.autograd.grad(y.sin().sum(), leaves)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "options"), FILTERS)
def test_one_dynamic_graph_serves_every_length(name, options):
    compiled = torch.compile(problem(name, **options)[0], fullgraph=True, backend="aot_eager")
    for length in (13, 17, 25):
        _, loop, inputs = problem(name, length=length, **options)
        with torch.compiler.set_stance("fail_on_recompile" if length == 25 else "default"):
            assert_close(with_gradients(compiled, inputs), with_gradients(loop, inputs))


@pytest.mark.slow
def test_inductor_forwards_and_backwards_at_two_lengths(monkeypatch):
    monkeypatch.delenv("ALLPOLE_BACKEND")
    compiled = torch.compile(problem("forward")[0], fullgraph=True, dynamic=True)
    for length in (7, 12):
        _, loop, (x, a, state) = problem("forward", length=length)
        inputs = (x, a.expand(2, -1, -1), state)
        assert_close(with_gradients(compiled, inputs), with_gradients(loop, inputs))


def test_the_whole_api_traces():
    def everything(x, a):
        y, state = allpole.forward(x, a, return_state=True, hop=3)
        gradients = allpole.adjoint(x, a, y, hop=3)
        dy = allpole.tangent(x, a, a, y, hop=3)
        constant = allpole.iir(x, [1.0, 0.5], a[0], backend="numpy")
        rest = allpole.smooth(x, 0.5, 0.1), allpole.compat.sample_wise_lpc(x, a[:1])
        return y, state, gradients.x, gradients.a, dy, constant, *rest

    x, a, _ = problem("forward", hop=3)[2]
    compiled = torch.compile(everything, fullgraph=True, backend="aot_eager")
    assert_close(compiled(x, a), everything(x, a))


@pytest.mark.slow
@pytest.mark.parametrize("transform", ["jacfwd", "jacrev", "hessian"])
def test_compiled_transforms_are_right(transform):
    ours, loop, (x, a, state) = problem("forward", hop=3)
    mine, theirs = (
        getattr(torch.func, transform)(lambda a, f=f: f(x, a, state).sin().sum())
        for f in (ours, loop)
    )
    assert_close(torch.compile(mine, fullgraph=True, backend="aot_eager")(a), theirs(a))


def test_compiled_jvp_on_case_a():
    x = torch.tensor([1.0, 0, 0, 0])

    @torch.compile(fullgraph=True, backend="aot_eager")
    def slope(a):
        return torch.func.jvp(lambda a: allpole.forward(x, a).sum(), (a,), (torch.ones(1),))[1]

    assert slope(torch.tensor([-0.5])) == -2.75


@pytest.mark.parametrize("strict", [False, True])
def test_an_exported_program_saves_loads_and_trains_at_another_length(strict):
    ours, _, inputs = problem("iir")

    class Model(torch.nn.Module):
        def forward(self, x, b, a, state):
            return ours(x, b, a, state)

    time = torch.export.Dim("time", min=2)
    shapes = ({1: time}, {1: time}, {0: time}, None)
    saved = io.BytesIO()
    torch.export.save(
        torch.export.export(Model(), inputs, dynamic_shapes=shapes, strict=strict), saved
    )
    saved.seek(0)
    _, loop, inputs = problem("iir", length=11)
    assert_close(
        with_gradients(torch.export.load(saved).module(), inputs), with_gradients(loop, inputs)
    )


def test_a_traced_graph_records_the_filter_and_not_its_result():
    ours, loop, inputs = problem("forward")
    others = [0.5 * t for t in inputs]
    assert_close(make_fx(ours)(*inputs)(*others), loop(*others))


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*torch.jit.trace")
def test_torchscript_tracing_records_the_filter_too():
    traced = torch.jit.trace(lambda x, a: allpole.forward(x, a), (torch.zeros(3), torch.zeros(1)))
    assert traced(torch.tensor([1.0, 0, 0, 0]), torch.tensor([-0.5])).tolist() == [
        1,
        0.5,
        0.25,
        0.125,
    ]


def test_meta_tensors_give_shapes():
    y = allpole.forward(torch.empty(5, device="meta"), torch.empty(3, 5, 2, device="meta"))
    assert (y.shape, y.device.type) == ((3, 5), "meta")


@pytest.mark.slow
@pytest.mark.parametrize("method", ["forward", "fir", "iir", "smooth"])
def test_opcheck(method):
    import allpole_backends.torch  # noqa: F401  Registers the operators.

    x, b, a, state = problem("iir", hop=3)[2]
    tensors = {
        "forward": (x, None, a[None], state[:, :2]),
        "fir": (x, b, None, state[:, :2]),
        "iir": (x, b, a[None], state),
        "smooth": (x, x[:, :1].sigmoid(), x[:1, 1:2].sigmoid(), state[:, :1]),
    }[method]
    options = (method, 3, True, None)
    leaves = [None if t is None else t.clone().requires_grad_() for t in tensors]
    results = torch.library.opcheck(torch.ops.allpole.filter, (*leaves, *options))
    wanted = [t is not None for t in tensors[1:3]]
    arguments = (x.cos(), *tensors, x.sin(), *wanted, *options)
    adjoint_results = torch.library.opcheck(torch.ops.allpole.filter_adjoint, arguments)
    assert {*results.values(), *adjoint_results.values()} == {"SUCCESS"}


@pytest.mark.slow
@pytest.mark.parametrize("want_state", [False, True])
def test_opcheck_with_a_delay_and_a_second_result(want_state):
    import allpole_backends.torch  # noqa: F401  Registers the operators.

    x, b, a, state = problem("iir", hop=3)[2]
    tensors = x, b, a[None], state.expand(2, -1).repeat(1, 2), 2 + b[..., :1].sigmoid()
    options = "comb", 3, True, "numpy", True
    leaves = [tensor.clone().requires_grad_() for tensor in tensors]
    results = torch.library.opcheck(
        torch.ops.allpole.filter_and_state, (*leaves, want_state, *options)
    )
    arguments = x.cos(), tensors[3].cos() if want_state else None, x.sin(), *tensors, [True] * 5
    adjoint_results = torch.library.opcheck(
        torch.ops.allpole.filter_gradients, (*arguments, *options)
    )
    assert {*results.values(), *adjoint_results.values()} == {"SUCCESS"}
