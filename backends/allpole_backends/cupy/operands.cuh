// The structures that the host passes by value. `_operands.py` writes them, field for field.
#pragma once
#include "numbers.cuh"

[[maybe_unused]] constexpr int kWarp = 32;
constexpr int kMaxAxes = 32;

// A batch of signals, states or coefficient rows, with any strides. All strides are in bytes.
template <class T>
struct Strided {
  char* data;
  Index step_stride;  // Between samples, state entries or coefficient rows.
  Index tap_stride;   // Within a coefficient row.
  Index axes;
  struct {
    Index size, stride;
  } batch[kMaxAxes];  // The fastest first. A stride of 0 broadcasts.

  // Where one row of the flattened batch starts.
  __device__ Index origin(Index row) const {
    Index offset = 0;
#pragma unroll 1
    for (int axis = 0; axis < axes - 1; ++axis) {
      offset += row % batch[axis].size * batch[axis].stride;
      row /= batch[axis].size;
    }
    return offset + row * batch[axes - 1].stride;
  }

  __device__ T& at(Index origin, Index step, Index tap = 0) const {
    return *reinterpret_cast<T*>(data + origin + step * step_stride + tap * tap_stride);
  }
};

// One batch row of a signal, continued into negative time by a state with the newest first.
template <class T>
struct History {
  const Strided<T>&signal, &state;
  Index signal_origin, state_origin;

  __device__ History(const Strided<T>& signal, const Strided<T>& state, Index row)
      : signal(signal),
        state(state),
        signal_origin(signal.origin(row)),
        state_origin(state.origin(row)) {}

  __device__ T& operator[](Index n) const {
    return n >= 0 ? signal.at(signal_origin, n) : state.at(state_origin, -1 - n);
  }
};

// Coefficient row `k` holds at sample `k * hop`, and the last row holds to the end.
struct Timeline {
  Index length, frames, hop;
  double ramp;  // How much weight the next row gains each sample: 0 to hold each row.

  __device__ bool linear() const { return ramp != 0; }

  template <class R>
  __device__ R weight(Index phase) const {
    return static_cast<R>(phase) * static_cast<R>(ramp);
  }
};

template <class W>
__device__ W interpolate(W from, W to, Real<W> weight) {
  return multiply_add(weight, to - from, from);
}

// The coefficients at one sample, read straight from global memory.
template <class T>
struct Taps {
  const Strided<T>& rows;
  Index origin, frame;
  bool between_rows;
  Real<T> weight;

  __device__ Taps(const Strided<T>& rows, Index origin, const Timeline& time, Index n)
      : rows(rows),
        origin(origin),
        frame(smaller(n / time.hop, time.frames - 1)),
        between_rows(time.linear() && frame < time.frames - 1),
        weight(time.weight<Real<T>>(n - frame * time.hop)) {}

  __device__ T operator[](Index tap) const {
    const T own = rows.at(origin, frame, tap);
    return between_rows ? interpolate(own, rows.at(origin, frame + 1, tap), weight) : own;
  }
};

// Kernels stride over their work by the size of the grid, so no amount of work is too much for one.
__device__ inline Index first_item(int per_block) { return Index{blockIdx.x} * per_block; }
__device__ inline Index grid_items(int per_block) { return Index{gridDim.x} * per_block; }
__device__ inline int thread_rank() { return static_cast<int>(threadIdx.x); }

// Sums over each run of `team` threads, a power of two, in a fixed order. The whole block must
// call it, and the first thread of each team receives the sum.
template <int Threads, class W>
__device__ W team_sum(W value, int team) {
  __shared__ W values[Threads];
  const int rank = thread_rank();
  for (int half = team / 2; half > 0; half /= 2) {
    values[rank] = value;
    __syncthreads();
    if ((rank & (team - 1)) < half) value = value + values[rank + half];
    __syncthreads();
  }
  return value;
}
