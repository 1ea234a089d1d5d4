"""Runs the kernels with each of their arrays against memory that cannot be read or written.

It is a script, since an overrun kills the process: `guard_pages.py FILTER` runs that filter's
checks, and `guard_pages.py overruns` plants overruns and prints how each ends.
`guard_pages.py layouts` does the same for planes, ramps and the wavefront.
"""

import ctypes
import functools
import json
import mmap
import os
import resource
import sys
import threading
from itertools import product

import numpy as np
from numba.core.dispatcher import Dispatcher

import allpole
import allpole.compat
from allpole.protocol import Signature, Timing
from allpole_backends.numba import NumbaBackend
from support.planted_backends import check_one

_ROOM_BYTES = 2**26  # Of each arena, and of the guard on either side. Untouched pages cost nothing.
_NO_ACCESS = 0

_one_at_a_time = threading.Lock()  # Threads write to the same arrays, which are copied whole.
calls = 0


def address_of(array):
    return array.__array_interface__["data"][0]


@functools.cache
def arena(index):
    memory = np.frombuffer(mmap.mmap(-1, 3 * _ROOM_BYTES, mmap.MAP_PRIVATE), np.uint8)
    protect = ctypes.CDLL(None).mprotect
    protect.argtypes = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int
    for guard in (memory, memory[2 * _ROOM_BYTES :]):
        assert protect(address_of(guard), _ROOM_BYTES, _NO_ACCESS) == 0
    return memory[_ROOM_BYTES : 2 * _ROOM_BYTES]


def moved(value, copies, at_end):
    """Move each array's memory into an arena. Views of the same memory stay so."""
    if isinstance(value, tuple):
        return tuple(moved(each, copies, at_end) for each in value)
    if not isinstance(value, np.ndarray):
        return value
    owner = value
    while isinstance(owner.base, np.ndarray):
        owner = owner.base
    if id(owner) not in copies:
        assert owner.flags.forc
        old, room = owner.ravel("K").view(np.uint8), arena(len(copies))
        new = room[room.size - old.size :] if at_end else room[: old.size]
        new[:] = old
        copies[id(owner)] = old, new
    room = arena(list(copies).index(id(owner)))
    start = (room.size - owner.nbytes) * at_end + address_of(value) - address_of(owner)
    return np.ndarray(value.shape, value.dtype, room, start, value.strides)


def guarded(kernel):
    def run(*arguments):
        global calls
        with _one_at_a_time:
            for at_end in (False, True):
                copies = {}
                kernel(*moved(arguments, copies, at_end))
            for old, new in copies.values():
                if not np.array_equal(old, new):
                    old[:] = new
            calls += 1

    return run


def wrap_kernels(wrap):
    get_overload = Dispatcher.get_overload

    def wrapped(function, signature):
        entry = get_overload(function, signature)
        # Numba also asks for subroutines, while it compiles. Only a kernel releases the GIL.
        return wrap(entry) if function.targetoptions.get("nogil") else entry

    Dispatcher.get_overload = wrapped


def shifted(which, samples, kernel):
    """Return the kernel, made to look for one of its arrays a little to one side."""

    def shift(array):
        start = address_of(array) + samples * array.itemsize
        return np.frombuffer((ctypes.c_char * array.nbytes).from_address(start), array.dtype)

    def run(arrays, space, *rest):
        x, b, a, state, samples, y, *others = arrays
        named = {"x": x, "a": a, "state": state, "y": y, "scratch": space}
        x, a, state, y, space = (shift(v) if name == which else v for name, v in named.items())
        kernel((x, b, a, state, samples, y, *others), space, *rest)

    return run


def long_fir():
    allpole.fir(np.ones(4096), np.ones(64), backend="numba")


def planes():
    allpole.forward(np.ones((2, 70)), np.zeros((2, 6, 70)).mT, backend="numba")


def ramps():
    allpole.forward(np.ones(70), np.zeros((10, 6)), hop=7, interpolation="hold", backend="numba")


def wavefront():
    sos, zi = np.tile([1.0, 0, 0, 1, 0, 0], (5, 1)), np.ones((5, 2))
    allpole.compat.sosfilt(sos, np.ones(3), zi=zi, backend="numba")


def wild_delays(name):
    """The API lets few of these through, but a kernel must not rely on that."""
    wild = np.float32(
        [-1, -1e30, 0, 0.5, 1.5, 299, 300, 310, 2**31, 2**63, 3e38, np.inf, -np.inf, np.nan]
    )
    x, b = np.ones(300, np.float32), np.ones(1, np.float32) / 2 if name == "comb" else None
    for cubic, size, shift in product((False, True), (0, 9), range(wild.size)):
        inputs = x, b, None, x[:size].copy(), np.resize(np.roll(wild, shift), (300, 1))
        plan = NumbaBackend().plan_filter(Signature.of(name, inputs, Timing(), cubic))
        plan.adjoint(x, inputs, plan.run(inputs, True)[0], [each is not None for each in inputs])


def ending_of(which, samples, call=long_fir):
    """Filter in a child process, and return its exit code, or minus the signal that ended it."""
    if child := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    wrap_kernels(lambda kernel: guarded(shifted(which, samples, kernel)))
    call()
    os._exit(0)


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    if (name := sys.argv[1]) == "overruns":
        allpole.fir(np.ones(9), np.ones(64), backend="numba")  # The children share this kernel.
        planted = [("x", 0), ("x", -1), ("x", 1), ("y", -1), ("y", 1), ("scratch", -1)]
        print(json.dumps({f"{which} {step}": ending_of(which, step) for which, step in planted}))
    elif name == "layouts":
        calls_and_slots = (planes, "a"), (ramps, "a"), (wavefront, "state"), (wavefront, "y")
        endings = {}
        for call, which in calls_and_slots:
            endings[f"{call.__name__} {which}"] = [ending_of(which, n, call) for n in (0, -1, 1)]
        print(json.dumps(endings))
    else:
        wrap_kernels(guarded)
        checks = ["paths", *(["high orders"] if name in ("forward", "fir") else [])]
        if name in ("delay", "comb"):
            wild_delays(name)
        failures = [line for check in checks for line in check_one("numba", name, check).failures]
        print(json.dumps({"failures": failures, "calls": calls}))
