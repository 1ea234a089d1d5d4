// Single precision that keeps subnormal numbers.
//
// CuPy puts -ftz=true after a module's own options, so every operation on a `float` would flush
// them to zero. The compiler leaves instructions that are spelled out as they are.
#pragma once

#ifdef __CUDA_ARCH__
#define UNFLUSHED(on_a_cpu, ...) asm(__VA_ARGS__)
#else
#define UNFLUSHED(on_a_cpu, ...) on_a_cpu
#endif

struct Single {
  float value;

  Single() = default;
  __device__ Single(int whole) : value(static_cast<float>(whole)) {}
  __device__ Single(long long whole) : value(static_cast<float>(whole)) {}
  __device__ explicit Single(double u) {
    UNFLUSHED(value = static_cast<float>(u), "cvt.rn.f32.f64 %0, %1;" : "=f"(value) : "d"(u));
  }
  __device__ explicit operator double() const {
    double r;
    UNFLUSHED(r = value, "cvt.f64.f32 %0, %1;" : "=d"(r) : "f"(value));
    return r;
  }
};

#define OPERATOR(symbol, instruction)                                     \
  __device__ inline Single operator symbol(Single u, Single v) {          \
    UNFLUSHED(u.value = u.value symbol v.value,                           \
              instruction " %0, %0, %1;" : "+f"(u.value) : "f"(v.value)); \
    return u;                                                             \
  }
OPERATOR(+, "add.rn.f32")
OPERATOR(-, "sub.rn.f32")
OPERATOR(*, "mul.rn.f32")
#undef OPERATOR

__device__ inline Single operator-(Single u) {
  UNFLUSHED(u.value = -u.value, "neg.f32 %0, %0;" : "+f"(u.value));
  return u;
}

__device__ inline bool operator<(Single u, Single v) {
  int r;
  UNFLUSHED(r = u.value < v.value,
            "set.lt.s32.f32 %0, %1, %2;" : "=r"(r) : "f"(u.value), "f"(v.value));
  return r != 0;
}

__device__ inline Single multiply_add(Single u, Single v, Single w) {
  UNFLUSHED(w.value = fmaf(u.value, v.value, w.value),
            "fma.rn.f32 %0, %1, %2, %0;" : "+f"(w.value) : "f"(u.value), "f"(v.value));
  return w;
}
