// The all-pole filter and, with `Reverse`, its adjoint, for orders whose state fits in registers.
// Arrays have the type `T`, and the arithmetic is in `W`. Blocks are one warp.
#include "chunks.cuh"

// Runs one sample. The adjoint is in transposed form: it reads only this sample's coefficients,
// and its last state is the gradient in the filter's first.
template <bool Reverse, class W, int M>
__device__ W advance(W input, const W (&taps)[M], W (&state)[M]) {
  if constexpr (Reverse) {
    const W output = input + state[0];
#pragma unroll
    for (int i = 0; i < M - 1; ++i) {
      state[i] = multiply_add(-conjugate(taps[i]), output, state[i + 1]);
    }
    state[M - 1] = multiply_add(-conjugate(taps[M - 1]), output, W{});
    return output;
  } else {
    // The newest output comes last, so one sample waits for the previous one only once.
#pragma unroll
    for (int i = M - 1; i > 0; --i) {
      input = multiply_add(-taps[i], state[i], input);
      state[i] = state[i - 1];
    }
    return state[0] = multiply_add(-taps[0], state[0], input);
  }
}

// Finds each chunk's transition matrix. A thread runs one unit state, which gives one column.
template <class T, int M, bool Reverse>
__global__ void __launch_bounds__(kWarp)
    find_transitions(const Strided<T> a, const Timeline time, const Chunks chunks,
                     const Links<Wide<T>> links) {
  using W = Wide<T>;
  constexpr int kSlots = kWarp / M;
  __shared__ CoefficientTile<T, M, kSlots> rows;
  const int slot = thread_rank() / M, column = thread_rank() % M;
  const int steps = rows.steps(time), frames = rows.frames(time);

  for (Index base = first_item(kSlots); base < chunks.total(); base += grid_items(kSlots)) {
    const Index item = slot < kSlots ? base + slot : chunks.total(), row = item / chunks.per_row;
    auto remaining = chunks.samples<Reverse>(row, item % chunks.per_row, time.length);
    const Index origin = a.origin(row);
    W state[M], taps[M];
#pragma unroll
    for (int i = 0; i < M; ++i) state[i] = convert<W>(i == column ? 1.0 : 0.0);

    while (__syncthreads_or(remaining.any())) {
      const Stretch stretch = remaining.take(steps);
      Cursor<Reverse> cursor(time, stretch);
      if (slot < kSlots && column == 0) {
        rows.spans[slot] = cursor.template span<M>(a, origin, stretch);
      }
      __syncthreads();
      rows.load(a, frames);
      __syncthreads();
#pragma unroll 1
      for (int step = 0; step < stretch.count; ++step) {
        cursor.next(rows.values[slot], time, taps);
        advance<Reverse>(W{}, taps, state);
      }
    }
    if (item < chunks.total()) {
#pragma unroll
      for (int i = 0; i < M; ++i) links.transitions[(item * M + column) * M + i] = state[i];
    }
  }
}

enum class Pass : Index {
  kProbe,    // From silence, with no output: finds each chunk's zero-state response.
  kRest,     // From the first chunk's end, with no output: finds the chunks that stay there.
  kWrite,    // From the scanned states. With one chunk a row, this is the sequential filter.
  kCorrect,  // With no input, from the scanned errors, adding to the output. `x` is `y`.
};

// Jumps and corrections are held this much larger, so that they keep their digits even where the
// signal is subnormal. A power of two changes no other rounding.
[[maybe_unused]] constexpr double kMagnified = 0x1p52;

template <class W>
__device__ W scaled(W value, double factor) {
  return multiply_add(factor, value, W{});
}

template <class W, int M>
__device__ bool equal(const W (&state)[M], const W* other) {
  bool same = true;
#pragma unroll
  for (int i = 0; i < M; ++i) same &= magnitude(state[i] - other[i]) == 0;
  return same;
}

// Leaves the jump from this chunk's end to the next one's start as the drive of the next scan,
// and returns whether it is too small to matter. `ends` adds up the end states of the passes.
template <class T, class W, int M>
__device__ bool record_jump(const W (&state)[M], Index item, bool correcting, const Links<W>& links,
                            W* ends) {
  bool small = true;
#pragma unroll
  for (int i = 0; i < M; ++i) {
    const Index entry = item * M + i;
    const W end = correcting ? ends[entry] + scaled(state[i], 1 / kMagnified) : state[i];
    const W step = state[i] - links.starts[entry + M];
    const W drive = correcting ? links.drives[entry] + step : scaled(step, kMagnified);
    ends[entry] = end;
    links.drives[entry] = drive;
    // Entry by entry, since a loud one may have no part in the future of a quiet one.
    small &= within_rounding<T>(magnitude(drive) / kMagnified, magnitude(end));
  }
  return small;
}

// Runs each chunk on a thread of its own. `boundary` is the filter's first state, which is read,
// or the adjoint's last, which is written.
template <class T, class W, int M, bool Reverse>
__global__ void __launch_bounds__(kWarp)
    run_chunks(const Strided<T> x, const Strided<T> a, const Strided<T> boundary,
               const Strided<T> y, const Timeline time, const Chunks chunks, const Links<W> links,
               W* ends, const Pass pass) {
  __shared__ SignalTile<T> signal;
  __shared__ CoefficientTile<T, M, kWarp> rows;
  const int slot = thread_rank(), steps = rows.steps(time), frames = rows.frames(time);
  // The batch path is the only one in single precision, and should hold no double arithmetic.
  constexpr bool kChunked = sizeof(W) == sizeof(Wide<T>);
  const bool correcting = kChunked && pass == Pass::kCorrect;
  const bool resting = kChunked && pass == Pass::kRest, writing = pass >= Pass::kWrite;

  for (Index base = first_item(kWarp); base < chunks.total(); base += grid_items(kWarp)) {
    const Index item = base + slot, row = item / chunks.per_row, chunk = item % chunks.per_row;
    const bool active = chunks.needed(row) && !(resting && chunk == 0);
    auto remaining = chunks.samples<Reverse>(active ? row : chunks.rows, chunk, time.length);
    const Index x_origin = x.origin(row), a_origin = a.origin(row), y_origin = y.origin(row);
    const Index boundary_origin = boundary.origin(row);

    W state[M] = {}, taps[M];
    if (active && chunk > 0 && pass != Pass::kProbe) {
      const W* start = resting ? links.drives + (item - chunk) * M : links.starts + item * M;
#pragma unroll
      for (int i = 0; i < M; ++i) state[i] = start[i];
    } else if (active && chunk == 0 && !Reverse && !correcting) {
#pragma unroll
      for (int i = 0; i < M; ++i) state[i] = convert<W>(boundary.at(boundary_origin, i));
    }

    double peak_correction = 0, peak_output = 0;
    while (__syncthreads_or(remaining.any())) {
      const Stretch stretch = remaining.take(steps);
      Cursor<Reverse> cursor(time, stretch);
      signal.request(x, x_origin, y, y_origin, stretch);
      rows.spans[slot] = cursor.template span<M>(a, a_origin, stretch);
      __syncthreads();
      signal.load(x, steps);
      rows.load(a, frames);
      __syncthreads();
#pragma unroll 1
      for (int step = 0; step < stretch.count; ++step) {
        T& sample = signal.own(Reverse ? stretch.count - 1 - step : step);
        cursor.next(rows.values[slot], time, taps);
        W output = advance<Reverse>(correcting ? W{} : convert<W>(sample), taps, state);
        if constexpr (kChunked) {
          if (correcting) {
            output = scaled(output, 1 / kMagnified);
            peak_correction = larger(peak_correction, magnitude(output));
            output = output + convert<W>(sample);
            peak_output = larger(peak_output, magnitude(output));
          }
        }
        sample = convert<T>(output);
      }
      if constexpr (kChunked) {
        if (resting && stretch.count && !equal(state, links.drives + (item - chunk) * M)) {
          atomicMin(&links.first_moving[row], chunk);
          remaining = {0, 0};
        }
      }
      __syncthreads();
      if (writing) signal.store(y);
    }
    if (!active || resting) continue;

    const bool last = chunk == chunks.per_row - 1;
    if (Reverse && last && writing) {
#pragma unroll
      for (int i = 0; i < M; ++i) {
        T& entry = boundary.at(boundary_origin, i);
        if constexpr (kChunked) {
          if (correcting) state[i] = convert<W>(entry) + scaled(state[i], 1 / kMagnified);
        }
        entry = convert<T>(state[i]);
      }
    }
    if constexpr (kChunked) {
      if (pass == Pass::kProbe) {
#pragma unroll
        for (int i = 0; i < M; ++i) links.drives[item * M + i] = state[i];
        if (chunk == 0) {
          chunks.pending[row] = 1;
          links.first_moving[row] = chunks.per_row;
        }
      } else if (!last && !record_jump<T>(state, item, correcting, links, ends)) {
        chunks.request_next_round(row);
      }
      // An output that was mostly error keeps the rounding of that error, whatever is added.
      if (peak_correction > 2 * peak_output + Number<T>::kSmallestNormal) {
        chunks.give_up(row);
      }
    }
  }
}
