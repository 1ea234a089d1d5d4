"""A stand-in for a GPU. Its tensors claim the meta device, but hold real values on the CPU."""

import contextlib

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

DEVICE = torch.device("meta")
_DOUBLES = (torch.float64, torch.complex128)
_COPIES = (torch.ops.aten._to_copy.default, torch.ops.aten.copy_.default)
_FROM_DATA = (torch.tensor, torch.as_tensor, torch.asarray, torch.Tensor.new_tensor)


class _Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        tensor = cls._make_wrapper_subclass(
            cls, held.shape, dtype=held.dtype, device=DEVICE, **layout
        )
        tensor.held = held
        return tensor

    @classmethod
    def __torch_dispatch__(cls, function, types, arguments=(), options=None):
        raise RuntimeError("the tensor is used outside other_device()")

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, force):
        return self.detach().cpu().numpy()


def _on_cpu(value):
    if isinstance(value, _Remote):
        return value.held
    return torch.device("cpu") if isinstance(value, torch.device) else value


class _Operators(TorchDispatchMode):
    def __init__(self, has_float64, waits):
        super().__init__()
        self._has_float64, self._waits = has_float64, waits

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        options = options or {}
        tensors = [v for v in tree_leaves((arguments, options)) if isinstance(v, torch.Tensor)]
        reads = any(isinstance(tensor, _Remote) for tensor in tensors)
        writes = options["device"] == DEVICE if options.get("device") else reads
        if not (reads or writes):
            return function(*arguments, **options)
        on_host = [tensor for tensor in tensors if not isinstance(tensor, _Remote)]
        if function not in _COPIES and any(tensor.ndim for tensor in on_host):
            raise RuntimeError(f"{function} has tensors on two devices")
        uploads = function in _COPIES and on_host and not options.get("non_blocking")
        if uploads or not writes or function is torch.ops.aten._local_scalar_dense.default:
            self._waits.append(function)

        result = function(*tree_map(_on_cpu, arguments), **tree_map(_on_cpu, options))
        types = [getattr(value, "dtype", None) for value in (*tensors, *tree_leaves(result))]
        if not self._has_float64 and any(dtype in _DOUBLES for dtype in types):
            raise TypeError(f"{function} uses double precision, which the device lacks")
        if torch.Tag.inplace_view in function.tags:
            return return_and_correct_aliasing(function, arguments, options, arguments[0])
        if function._schema.is_mutable and not function._schema.arguments[-1].is_out:
            return arguments[0]
        return tree_map_only(torch.Tensor, _Remote, result) if writes else result


class _Constructors(TorchFunctionMode):
    """These copy from the host where no dispatch mode sees it."""

    def __torch_function__(self, function, types, arguments=(), options=None):
        options = options or {}
        if function in _FROM_DATA and not isinstance(arguments[-1], torch.Tensor):
            assert options.get("device", getattr(arguments[0], "device", None)) != DEVICE
        return function(*arguments, **options)


@contextlib.contextmanager
def other_device(*, has_float64):
    """Make `DEVICE` work, and yield a list of the operators that would have waited for it."""
    waits = []
    with _Operators(has_float64, waits), _Constructors():
        yield waits
