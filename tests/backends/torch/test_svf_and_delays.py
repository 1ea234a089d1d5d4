"""`svf`, `delay` and `comb` under all that Torch can do to a function."""

import io
from functools import partial

import pytest
import torch
from torch.func import grad, jacfwd, jacrev, vmap

import allpole

LINE = {"max_samples": 6, "fraction": "cubic", "hop": 3, "return_state": True}
FILTERS = {
    "svf": lambda x, c, state: allpole.svf(x, c, state=state, hop=3, return_state=True),
    "delay": lambda x, samples, state: allpole.delay(x, samples, state=state, **LINE),
    "comb": lambda x, samples, b, a, state: allpole.comb(x, samples, b, a, state=state, **LINE),
}
each_filter = pytest.mark.parametrize("name", FILTERS)
close = partial(torch.testing.assert_close, rtol=1e-11, atol=1e-11)
pytestmark = [
    pytest.mark.filterwarnings("ignore:.*torch.jit.script"),
]


@pytest.fixture(autouse=True)
def _no_compiling():
    with allpole.use_backend("numpy"):
        yield


def arguments(name, dtype=torch.float64, seed=0):
    random = partial(torch.rand, dtype=dtype, generator=torch.Generator().manual_seed(seed))
    samples = 2 + 4 * random(2, 4).real
    rest = {
        "svf": (random(2, 4, 5), random(2)),
        "delay": (samples, random(8)),
        "comb": (samples, random(3, 2) / 3, random(1) / 3, random(2, 10)),
    }
    return tuple(each.requires_grad_() for each in (random(2, 9), *rest[name]))


def loss_of(name):
    return lambda *given: sum(each.sin().sum() for each in FILTERS[name](*given))


@pytest.mark.slow
@each_filter
def test_two_orders_in_both_modes(name):
    given = arguments(name, torch.float64 if name == "svf" else torch.complex128)
    assert torch.autograd.gradcheck(FILTERS[name], given, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(
        FILTERS[name], given, check_fwd_over_rev=True, fast_mode=True
    )


@pytest.mark.slow
@each_filter
def test_forward_mode_nests_to_the_third_order(name):
    x, *others = (each.detach() for each in arguments(name))

    def along_a_line(t):
        return loss_of(name)(x, *(each + t for each in others))

    zero = torch.zeros((), dtype=torch.float64)
    close(jacfwd(jacfwd(jacfwd(along_a_line)))(zero), jacrev(jacrev(grad(along_a_line)))(zero))


@pytest.mark.slow
@each_filter
def test_vmap_over_each_argument_alone(name):
    first, second = arguments(name), arguments(name, seed=1)
    gradients = grad(loss_of(name), tuple(range(len(first))))
    for index in range(len(first)):
        other = *first[:index], second[index], *first[index + 1 :]
        both = *first[:index], torch.stack([first[index], second[index]]), *first[index + 1 :]
        found = vmap(gradients, tuple(0 if i == index else None for i in range(len(first))))(*both)
        for row, given in enumerate((first, other)):
            expected = torch.autograd.grad(loss_of(name)(*given), given)
            close(tuple(each[row] for each in found), expected)


@pytest.mark.slow
@pytest.mark.parametrize("dynamic", [False, True])
@each_filter
def test_compile_gives_one_graph(name, dynamic):
    torch.compiler.reset()
    given, loss = arguments(name), loss_of(name)
    compiled = torch.compile(loss, backend="aot_eager", fullgraph=True, dynamic=dynamic)
    close(*((y, *torch.autograd.grad(y, given)) for y in (compiled(*given), loss(*given))))


@pytest.mark.slow
@each_filter
def test_an_exported_program_is_saved_and_trained(name):
    class Model(torch.nn.Module):
        def forward(self, *given):
            return loss_of(name)(*given)

    saved, given = io.BytesIO(), arguments(name, seed=1)
    torch.export.save(torch.export.export(Model(), arguments(name)), saved)
    saved.seek(0)
    losses = torch.export.load(saved).module()(*given), loss_of(name)(*given)
    close(*((y, *torch.autograd.grad(y, given)) for y in losses))


@pytest.mark.slow
@pytest.mark.parametrize(
    "samples", [2.5, [2.5], torch.tensor(2.5)], ids=["number", "list", "tensor"]
)
def test_the_longest_delay_may_be_a_symbol(samples):
    torch.compiler.reset()

    def run(x, most):
        return allpole.delay(x, samples, max_samples=most, return_state=True)

    x = arguments("delay")[0]
    close(torch.compile(run, backend="aot_eager", fullgraph=True, dynamic=True)(x, 4), run(x, 4))


class Echo(torch.nn.Module):
    def forward(self, x):
        return allpole.delay(x, 2.5, max_samples=4, return_state=True)


@pytest.mark.slow
def test_an_exported_delay_takes_blocks_that_are_shorter_than_its_state():
    x = arguments("delay")[0].detach()
    program = torch.export.export(Echo(), (x,), dynamic_shapes=({1: torch.export.Dim("T")},))
    close(program.module()(x[:, :3]), Echo()(x[:, :3]))


@pytest.mark.slow
def test_forward_mode_through_an_exported_program_warns():
    x = arguments("delay")[0].detach()
    module = torch.export.export(Echo(), (x,)).module()
    with pytest.warns(RuntimeWarning, match="drops the tangents"):
        torch.func.jvp(module, (x,), (x,))
