// The attack/release filter, on real types. Blocks are one warp, and a thread runs one chunk.
//
// The filter is piecewise linear, so a chunk's end state is an affine function of its start state
// only near that start. Each round runs the chunks, records those functions and scans them for
// better starts: Newton's method, which ends when every chunk meets the next.
#include "chunks.cuh"

template <class T, class W>
__global__ void __launch_bounds__(kWarp)
    smooth_chunks(const Strided<T> x, const Strided<T> attack, const Strided<T> release,
                  const Strided<T> state, const Strided<T> y, const Index length,
                  const Chunks chunks, const Links<W> links) {
  __shared__ SignalTile<T> signal;

  for (Index base = first_item(kWarp); base < chunks.total(); base += grid_items(kWarp)) {
    const Index item = base + thread_rank();
    const Index row = item / chunks.per_row, chunk = item % chunks.per_row;
    const bool active = chunks.needed(row), linked = chunk < chunks.per_row - 1;
    auto remaining = chunks.samples<false>(row, chunk, length);
    const Index x_origin = x.origin(row), y_origin = y.origin(row);
    W falling = 0, rising = 0, start = 0;
    if (active) {
      falling = convert<W>(attack.at(attack.origin(row), 0));
      rising = convert<W>(release.at(release.origin(row), 0));
      const bool scanned = chunk > 0 && chunks.round > 0;
      start = scanned ? links.starts[item] : convert<W>(state.at(state.origin(row), 0));
    }

    // The rounding errors that the filter still remembers: how many, and the scale of the largest.
    W output = start, slope = 1, roundings = 0, scale = 0;
    while (__syncthreads_or(remaining.any())) {
      const Stretch stretch = remaining.take(kTileSteps<T>);
      signal.request(x, x_origin, y, y_origin, stretch);
      __syncthreads();
      signal.load(x, kTileSteps<T>);
      __syncthreads();
      for (int step = 0; step < stretch.count; ++step) {
        const W input = convert<W>(signal.own(step));
        const W c = input < output ? falling : rising, kept = 1 - c;
        output = multiply_add(kept, output, c * input);
        signal.own(step) = convert<T>(output);
        if (linked) {
          slope = slope * kept;
          roundings = multiply_add(kept * kept, roundings, W{1});
          scale = larger(kept * scale, larger(output, -output));
        }
      }
      __syncthreads();
      signal.store(y);
    }
    if (!active || !linked) continue;

    // The scan starts from zero, so the first chunk's drive is its whole end state.
    links.transitions[item] = slope;
    links.drives[item] = chunk == 0 ? output : multiply_add(-slope, start, output);
    if (chunks.round == 0) {
      if (chunk == 0) chunks.pending[row] = 1;
    } else if (!within_rounding<T>(magnitude(convert<double>(output - links.starts[item + 1])),
                                   convert<double>(scale), sqrt(convert<double>(roundings)))) {
      chunks.request_next_round(row);
    }
  }
}
