// How the rows of a batch are cut up in time, and what the passes over the chunks hand each other.
#pragma once
#include "tiles.cuh"

// A row is revisited in numbered rounds until it is accurate. The device decides that, in
// `pending`, so the host queues a fixed list of launches and never waits.
struct Chunks {
  Index rows, per_row, length;  // Each batch row has `per_row` chunks of `length` samples.
  Index round;
  int* pending;  // For each row, the last round that it needs. Null if there is one round.

  // Chunks are numbered row by row, in the order in which the filter meets them.
  __device__ Index total() const { return rows * per_row; }

  // Other threads may raise `pending` during a round, but only for rows that are in that round.
  __device__ bool needed(Index row) const {
    return row < rows && (round == 0 || pending[row] >= round);
  }

  __device__ void request_next_round(Index row) const {
    atomicMax(&pending[row], static_cast<int>(round + 1));
  }

  // Keeps the row in every round, the last of which is sequential.
  __device__ void give_up(Index row) const { atomicMax(&pending[row], 1 << 30); }

  // Nothing for a row that is past the batch or needs no more work.
  template <bool Reverse>
  __device__ Remaining<Reverse> samples(Index row, Index chunk, Index signal_length) const {
    if (!needed(row)) return {0, 0};
    const Index begin = chunk * length, end = smaller(begin + length, signal_length);
    if (Reverse) return {signal_length - end, signal_length - begin};
    return {begin, end};
  }
};

// Each chunk maps its start state to the next chunk's: `transition * start + drive`.
template <class W>
struct Links {
  W* transitions;  // (rows, chunks, M, M), column by column.
  W* drives;       // (rows, chunks, M)
  W* starts;       // (rows, chunks, M)
  // For each row, the first chunk to leave the state that chunk 0 ends in. Null if unknown.
  Index* first_moving;
};

// Whether the jump in state between two chunks is no more than rounding to `T` at `scale` could
// cause. Subnormal numbers round as the smallest normal one does. False for NaN and infinity.
template <class T>
__device__ bool within_rounding(double jump, double scale, double roundings = 1) {
  const double allowed =
      2 * roundings * Number<T>::kEpsilon * (scale + Number<T>::kSmallestNormal);
  return jump - allowed <= 0 && allowed - allowed == 0;
}
