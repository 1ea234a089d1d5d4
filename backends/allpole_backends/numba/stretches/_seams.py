"""Cuts one long row into stretches of time, which run side by side as batch rows do.

A stable filter forgets. So each stretch takes its first state from a warm-up, which starts from
silence a little before it. Afterwards every number of that guess is compared with the state that
the stretch before it really ended in. Where they differ by more than the recursion's own rounding
explains, the stretch is run again from the true state.

The cuts depend on the shapes and the coefficients, and never on the number of threads.
"""

import functools
from typing import NamedTuple

import numpy as np

from allpole_backends.numba._threads import run_together, share_rows
from allpole_backends.numba.stretches._windows import Pass, Windows

_QUIET = 2**-10  # Of one rounding. A signal that falls by more during a warm-up costs a repair.
_FAIR_TRIAL = 0.125  # Of the longest warm-up. Before that, ringing may still be building up.
_ROUNDINGS = 4
_WARM_UPS_IN_A_STRETCH = 256
_MOST_GROUPS = 8  # Each group fills the lanes of one thread.


class _Cut(NamedTuple):
    """`number` stretches of `samples` each, the first of them `start` samples into the pass."""

    start: int
    samples: int
    number: int

    def windows(self, stretches: range, offset: int, samples: int) -> Windows:
        start = self.start + stretches.start * self.samples + offset
        return Windows(start, samples, len(stretches), self.samples)


@np.errstate(all="ignore")
def run_in_stretches(row: Pass, threads: int, probe_samples: int) -> list[str]:
    """Run a pass if its filter forgets, and name the paths that it took: none if it did not run."""
    cut = _cut(row, row.lanes)
    warm_up = _find_memory(row, cut, probe_samples)
    if warm_up is not None and (groups := _count_groups(cut.samples // warm_up)) > 1:
        cut = _cut(row, groups * row.lanes)
        warm_up = _find_memory(row, cut, probe_samples)  # It may ring for longer at the new seams.
    if warm_up is not None:
        ends = cut.windows(range(cut.number - 1), cut.samples - warm_up, warm_up)
        guesses = row.rehearse(ends, np.zeros((cut.number - 1, row.order), row.dtype))
        # In digital silence the ringing is all that there is, so seams would fail.
        if 2 * np.count_nonzero(guesses.any(-1)) >= len(guesses):
            return ["stretches", "repair" * _run_cut(row, cut, warm_up, guesses, threads)]
    return []


def _run_cut(row: Pass, cut: _Cut, warm_up: int, guesses: np.ndarray, threads: int) -> bool:
    """Return whether a stretch had to be run again."""
    row.keep_sums_apart(cut.samples, cut.number)
    state = row.run(Windows(0, cut.start), row.first_state)
    guesses = np.concatenate([state, guesses, state])  # No stretch starts from the last one.
    states, holds, repairs = guesses[:-1].copy(), np.zeros(cut.number, bool), False

    def settle(first: int, end: int) -> None:
        own, run = slice(first, end), functools.partial(_settle, row, cut, range(first, end))
        states[own], holds[own] = run(states[own], guesses[first + 1 : end + 1], warm_up)

    shares = share_rows(cut.number, row.lanes, min(threads, cut.number // row.lanes))
    run_together([functools.partial(settle, *share) for share in shares])
    for k in range(1, cut.number):
        if not holds[k - 1] and not np.isnan([guesses[k], states[k - 1]]).all():
            row.forget_sums(cut.windows(range(k, k + 1), 0, cut.samples))
            states[k], repairs = states[k - 1], True
            settle(k, k + 1)
    done = cut.start + cut.number * cut.samples
    row.finish(row.run(Windows(done, row.length - done), states[-1:]))
    return repairs


def _count_groups(warm_ups: int) -> int:
    """More stretches serve more threads and make a repair shorter, but each needs a warm-up."""
    groups = min(max(warm_ups // _WARM_UPS_IN_A_STRETCH, 1 + (warm_ups >= 24)), _MOST_GROUPS)
    return 1 << groups.bit_length() - 1


def _cut(row: Pass, count: int) -> _Cut:
    """Stretches are whole frames. The samples left over, one or more, end the signal."""
    frames = (row.length - 1) // (count * row.hop)
    # Lanes that lie a power of two apart would evict each other from the cache.
    samples = (frames - (frames * row.hop % 256 == 0 and row.hop % 256 != 0)) * row.hop
    return _Cut(row.length - count * samples if row.is_backwards else 0, samples, count)


def _find_memory(row: Pass, cut: _Cut, probe_samples: int) -> int | None:
    """Return the samples in which a state dies away, or None if they are too many to gain."""
    quiet = _QUIET * np.finfo(row.dtype).eps
    states = np.tile(np.cos(np.arange(row.order) ** 2).astype(row.dtype), (cut.number, 1))
    done, most = 0, int(row.longest_warm_up * cut.samples) // row.hop * row.hop
    while done < most:
        samples = -(-max(done // 2, probe_samples, row.order) // row.hop) * row.hop
        samples = min(samples, most - done)
        states = row.ring(cut.windows(range(cut.number), done, samples), states)
        done += samples
        if (left := abs(states).max()) <= quiet:
            return done
        if done >= _FAIR_TRIAL * most and not left < quiet ** (done / most / 2):
            break  # Even twice this rate of decay would be too slow.
    return None


@np.errstate(all="ignore")  # Each thread has its own setting.
def _settle(
    row: Pass, cut: _Cut, stretches: range, states: np.ndarray, guesses: np.ndarray, warm_up: int
) -> tuple[np.ndarray, np.ndarray]:
    """Run stretches. Return the state after each, and whether the guess of that state holds.

    A guess may differ because it misses the ringing of the true state at the warm-up's start, or
    because it rounded differently. Rounding is no excuse for a state at rest: there a recursion
    stalls a little short of its goal, and the true one may have started right on it.
    """
    alone, body = len(stretches) == 1, cut.samples - warm_up
    before = row.run(cut.windows(stretches, 0, body), states, alone=alone)
    ends = cut.windows(stretches, body, warm_up)
    missed, states = row.ring(ends, before), row.run(ends, before, alone=alone)
    allowed = _ROUNDINGS * np.finfo(row.dtype).eps * abs(states)
    moved = np.where(abs(missed) <= allowed, _ROUNDINGS * abs(states - before), 0)
    return states, ((abs(guesses - states) <= allowed + moved) & np.isfinite(states)).all(-1)
