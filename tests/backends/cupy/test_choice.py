"""What the device's self-check means for a call, with the CPU harness as the device."""

import warnings
from types import SimpleNamespace

import pytest
import torch

import allpole
from allpole import _dispatch, _registry
from allpole_backends.torch import _kernels
from support import cuda_harness
from support.backends import register
from support.cuda_harness.faults import CheckedBackend

pytestmark = [
    pytest.mark.xdist_group("cuda-harness"),
    pytest.mark.skipif(bool(cuda_harness.MISSING), reason=str(cuda_harness.MISSING)),
]

TENSOR = SimpleNamespace(is_cpu=False, device=torch.device("cuda", 1))
ARRAY = SimpleNamespace(device=SimpleNamespace(id=1))
CHOOSERS = {
    "tensor": lambda name: _kernels.choose(name, TENSOR),
    "array": lambda name: _dispatch.choose(name, "cupy", [ARRAY]),
}


@pytest.fixture(params=CHOOSERS)
def choose(request):
    _registry.automatic_name.cache_clear()
    yield CHOOSERS[request.param]
    _registry.automatic_name.cache_clear()


def test_a_device_that_passes_is_used_in_silence(choose):
    with register("cupy", CheckedBackend()), warnings.catch_warnings(action="error"):
        assert (choose(None), choose("cupy")) == ("cupy", "cupy")


def test_a_device_that_fails_is_left_by_auto_and_refused_by_name(choose):
    with register("cupy", faulty := CheckedBackend("sequential forward")):
        with pytest.warns(RuntimeWarning, match="copied to the CPU") as caught:
            assert (choose(None), choose(None)) == ("numba", "numba")
        assert [faulty.device_fault(1) in str(each.message) for each in caught] == [True]
        with pytest.raises(allpole.UnavailableError, match="chosen by the backend argument"):
            choose("cupy")
