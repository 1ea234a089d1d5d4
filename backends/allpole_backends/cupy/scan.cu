// Carries the state across the chunks of each row: `start[c+1] = transition[c] * start[c] +
// drive[c]`, from zero. A block is one warp and takes a row; a thread takes one entry of the state.
//
// There are about as many chunks as samples in a chunk, so a serial scan takes no longer than the
// other passes, and unlike a tree it never multiplies two ill-conditioned transitions together.
#include "chunks.cuh"

template <class W>
__device__ void copy_together(W* to, const W* from, int count) {
#pragma unroll 4
  for (int i = thread_rank(); i < count; i += kWarp) to[i] = from[i];
}

template <class W, int M>
__global__ void __launch_bounds__(kWarp) scan_chunks(const Chunks chunks, const Links<W> links) {
  static_assert(M <= kWarp, "each entry of the state needs a thread");
  constexpr int kGroup = smaller(128, 16384 / (M * M * int{sizeof(W)}));  // Chunks in one copy.
  __shared__ W transitions[kGroup * M * M], drives[kGroup * M], starts[(kGroup + 1) * M];
  const int entry = thread_rank();

  for (Index row = first_item(1); row < chunks.rows; row += grid_items(1)) {
    if (!chunks.needed(row)) continue;  // The same for the whole block: no one writes it now.
    // At rest the plain recursion can be exact, where a transition and a drive would drift.
    const Index first_moving = links.first_moving ? links.first_moving[row] : 1;
    W start = {};
    if (entry < M) links.starts[row * chunks.per_row * M + entry] = start;
    for (Index done = 0; done < chunks.per_row - 1; done += kGroup) {
      const Index item = row * chunks.per_row + done;
      const int count = static_cast<int>(smaller<Index>(kGroup, chunks.per_row - 1 - done));
      copy_together(transitions, links.transitions + item * M * M, count * M * M);
      copy_together(drives, links.drives + item * M, count * M);
      if (entry < M) starts[entry] = start;
      __syncthreads();
#pragma unroll 1
      for (int chunk = 0; chunk < count; ++chunk) {
        if (entry < M) {
          if (done + chunk >= first_moving) {
            start = drives[chunk * M + entry];
#pragma unroll
            for (int i = chunk * M; i < (chunk + 1) * M; ++i) {
              start = multiply_add(transitions[i * M + entry], starts[i], start);
            }
          } else if (done + chunk == 0) {
            start = drives[entry];
          }
          starts[(chunk + 1) * M + entry] = start;
        }
        __syncthreads();
      }
      copy_together(links.starts + (item + 1) * M, starts + M, count * M);
      __syncthreads();
    }
  }
}
