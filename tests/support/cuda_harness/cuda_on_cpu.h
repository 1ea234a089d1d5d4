// The little of CUDA that the kernels use, for g++. `blocks.cpp` runs the threads.
#pragma once

#define __global__
#define __device__
#define __host__
#define __launch_bounds__(...)
#define __shared__ static  // Blocks run one at a time.
#define __syncthreads() static_cast<void>(barrier(__COUNTER__, false))
#define __syncthreads_or(vote) barrier(__COUNTER__, vote)

struct Dimension {
  unsigned x;
};

extern "C" {
extern Dimension threadIdx, blockIdx, gridDim;

// Waits for the whole block, and returns whether any thread voted yes.
bool barrier(int place, bool vote);

// Returns false if the threads of a block did not all meet at the same barriers.
bool run_grid(void (*thread)(void**), void** arguments, unsigned blocks, unsigned threads,
              bool backwards);

float fmaf(float, float, float) noexcept;
double fma(double, double, double) noexcept;
double fabs(double) noexcept;
double sqrt(double) noexcept;
}

inline void atomicMax(int* address, int value) {
  if (*address < value) *address = value;
}

inline void atomicMin(long long* address, long long value) {
  if (*address > value) *address = value;
}

// Like a CUDA launch, takes each argument as raw bytes. Unlike one, it can tell their sizes.
template <auto Kernel>
struct Entry;

template <class... Parameters, void (*Kernel)(Parameters...)>
struct Entry<Kernel> {
  static constexpr long long sizes[] = {sizeof(Parameters)..., 0};

  template <int... I>
  static void call(void** arguments) {
    Kernel(*static_cast<Parameters*>(arguments[I])...);
  }

  static void thread(void** arguments) {
    call<__integer_pack(int{sizeof...(Parameters)})...>(arguments);
  }
};
