"""What differs between Torch's devices: whether they have float64, and how values reach them.

Every function also takes NumPy's and CuPy's arrays and devices, so shared code need not ask.
"""

import sys
from typing import Any

import numpy as np

_HAS_FLOAT64 = {"cpu": True, "cuda": True, "mps": False}
# CUDA has read pageable memory by the time that the call returns. MPS may read it once it is freed.
_COPIES_WITHOUT_WAITING = ("cuda", "meta")


def has_float64(device: Any) -> bool:
    if not _is_torchs(device):
        return True
    if device.type in _HAS_FLOAT64:
        return _HAS_FLOAT64[device.type]
    torch = sys.modules["torch"]
    try:
        return torch.ones(1, dtype=torch.float64, device=device).dtype == torch.float64
    except (TypeError, RuntimeError):
        return False


def float64_device(device: Any) -> Any:
    """Return where to work in float64 for arrays on `device`: there, or else on the CPU."""
    return device if has_float64(device) else sys.modules["torch"].device("cpu")


def widened(array: Any) -> Any:
    """Return a real array as float64, on its `float64_device`."""
    if not _is_torchs(getattr(array, "device", None)):  # NumPy 2.0's scalars have none.
        return array.astype(np.float64, copy=False)
    return send(array, float64_device(array.device), sys.modules["torch"].float64)


def send(value: Any, device: Any, dtype: Any = None) -> Any:
    """Return a number, list or array on `device`, without waiting for it where that is safe.

    Gradients pass through. A type is converted on the host, since the device may lack one of them.
    """
    if not _is_torchs(device):
        if isinstance(device, str):
            return np.asarray(value, dtype)
        with device:
            return sys.modules["cupy"].asarray(value, dtype)
    torch = sys.modules["torch"]
    if isinstance(value, (int, float)):
        return torch.full((), value, dtype=dtype, device=device)
    if isinstance(value, np.ndarray):
        # Torch takes no negative strides, foreign byte order or read-only memory.
        name = None if dtype is None else str(dtype).removeprefix("torch.")
        value = torch.from_numpy(np.array(value, dtype=name))
    elif not isinstance(value, torch.Tensor):
        value = torch.tensor(value, dtype=dtype, device="cpu")
    if value.device == device or not value.is_cpu:
        return value.to(device).to(dtype)
    # The caller's own tensor may be pinned, and so still be read after they have changed it.
    pageable = value.to(dtype=dtype, copy=True)
    return pageable.to(device, non_blocking=device.type in _COPIES_WITHOUT_WAITING)


def _is_torchs(device: Any) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(device, torch.device)
