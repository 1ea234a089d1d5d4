// Each thread runs along a stretch of time of its own, so direct loads would be far apart.
// Instead a block, which is one warp, copies each stretch in turn into shared memory, with
// neighbouring threads on neighbouring elements, and each thread then reads its own slot there.
#pragma once
#include "operands.cuh"

// The most samples that a thread runs between two copies.
template <class T>
constexpr int kTileSteps = sizeof(T) <= 8 ? kWarp : kWarp / 2;

// Consecutive samples, in time order.
struct Stretch {
  Index first;
  int count;
};

// The samples that a thread has still to run.
template <bool Reverse>
struct Remaining {
  Index begin, end;

  __device__ bool any() const { return begin < end; }

  __device__ Stretch take(int steps) {
    const int count = static_cast<int>(smaller<Index>(steps, end - begin));
    if (Reverse) return {end -= count, count};
    return {(begin += count) - count, count};
  }
};

// The part of a global array that one slot mirrors.
struct Span {
  Index origin;
  int elements;
};

// Lives in shared memory. Barriers must separate setting the spans, copying, and using the values.
template <class T, int Slots, int Steps, int TapCount = 1>
struct Tile {
  T values[Slots][(Steps * TapCount) | 1];  // An odd pitch spreads the slots over the banks.
  Span spans[Slots];

  __device__ void load(const Strided<T>& source, int steps) {
    constexpr int kInFlight = smaller(Slots, 8);  // Loads issued before the first is waited for.
#pragma unroll 1
    for (int element = thread_rank(); element < steps * TapCount; element += kWarp) {
#pragma unroll 1
      for (int group = 0; group < Slots; group += kInFlight) {
        T loaded[kInFlight] = {};
#pragma unroll
        for (int i = 0; i < kInFlight; ++i) {
          if (group + i < Slots && element < spans[group + i].elements) {
            loaded[i] = source.at(spans[group + i].origin, element / TapCount, element % TapCount);
          }
        }
#pragma unroll
        for (int i = 0; i < kInFlight; ++i) {
          if (group + i < Slots) values[group + i][element] = loaded[i];
        }
      }
    }
  }
};

// A slot for each thread, whose samples are replaced by its output and written back.
template <class T>
struct SignalTile : Tile<T, kWarp, kTileSteps<T>> {
  Index output_origins[kWarp];

  __device__ void request(const Strided<T>& x, Index x_origin, const Strided<T>& y, Index y_origin,
                          Stretch stretch) {
    this->spans[thread_rank()] = {x_origin + stretch.first * x.step_stride, stretch.count};
    output_origins[thread_rank()] = y_origin + stretch.first * y.step_stride;
  }

  __device__ T& own(int step) { return this->values[thread_rank()][step]; }

  __device__ void store(const Strided<T>& y) const {
    const int step = thread_rank();
#pragma unroll 4
    for (int slot = 0; slot < kWarp; ++slot) {
      if (step < this->spans[slot].elements) {
        y.at(output_origins[slot], step) = this->values[slot][step];
      }
    }
  }
};

// Bytes of coefficients in a slot. With a signal tile, a block stays within 48 KiB.
constexpr int kSlotBytes = 768;

template <class T, int M>
constexpr int kTileFrames = smaller(kTileSteps<T>, kSlotBytes / (M * int{sizeof(T)}));

// The coefficient rows that each slot's stretch touches: at control rate, only two or three.
template <class T, int M, int Slots>
struct CoefficientTile : Tile<T, Slots, kTileFrames<T, M>, M> {
  static constexpr int kFrames = kTileFrames<T, M>;
  static_assert(kFrames >= 3, "a stretch across a frame's edge interpolates between three rows");

  // The longest stretch whose rows fit, wherever it starts.
  __device__ static int steps(const Timeline& time) {
    const int hop = static_cast<int>(smaller<Index>(time.hop, kTileSteps<T>));
    return smaller(+kTileSteps<T>, (kFrames - 1 - time.linear()) * hop + 1);
  }

  // The most rows that such a stretch touches.
  __device__ static int frames(const Timeline& time) {
    const Index edges = (steps(time) + time.hop - 2) / time.hop;
    return static_cast<int>(smaller(time.frames, edges + 1 + time.linear()));
  }
};

// Steps through the rows of one slot, with no division per sample.
template <bool Reverse>
struct Cursor {
  Index first_frame, phase;
  int frame, last_frame;  // Counted from `first_frame`.

  __device__ Cursor(const Timeline& time, Stretch stretch) {
    const Index last = stretch.first + larger(stretch.count - 1, 0);
    const Index from = stretch.first / time.hop, to = last / time.hop;
    first_frame = smaller(from, time.frames - 1);
    last_frame = static_cast<int>(smaller(to + time.linear(), time.frames - 1) - first_frame);
    frame = Reverse ? static_cast<int>(to - from) : 0;
    phase = Reverse ? last - to * time.hop : stretch.first - from * time.hop;
  }

  template <int M, class T>
  __device__ Span span(const Strided<T>& a, Index origin, Stretch stretch) const {
    return {origin + first_frame * a.step_stride, stretch.count ? (last_frame + 1) * M : 0};
  }

  // Reads the coefficients of the current sample, and moves on to the next.
  template <class T, class W, int M>
  __device__ void next(const T* slot, const Timeline& time, W (&taps)[M]) {
    const T* row = slot + smaller(frame, last_frame) * M;
#pragma unroll
    for (int i = 0; i < M; ++i) taps[i] = convert<W>(row[i]);
    if (time.linear() && frame < last_frame) {
      const Real<W> weight = time.weight<Real<W>>(phase);
#pragma unroll
      for (int i = 0; i < M; ++i) taps[i] = interpolate(taps[i], convert<W>(row[M + i]), weight);
    }
    phase += Reverse ? -1 : 1;
    if (phase == (Reverse ? -1 : time.hop)) {
      phase = Reverse ? time.hop - 1 : 0;
      frame += Reverse ? -1 : 1;
    }
  }
};
