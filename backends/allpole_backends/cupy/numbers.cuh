// Arithmetic on the four number types. It needs no CUDA header, so NVRTC alone can compile it.
//
// Every fused multiply-add is written out and the compiler is told to add none, so the rounding
// is the same on every device, and on the CPU in the tests.
#pragma once
#include "single.cuh"

using Index = long long;

// Aligned like its parts only: a complex view of a real array may start at any element.
template <class R>
struct Complex {
  R re, im;
};

template <class T>
struct Number {
  using Real = T;
  using Wide = double;
  static constexpr double kEpsilon = sizeof(T) == 4 ? 0x1p-23 : 0x1p-52;
  static constexpr double kSmallestNormal = sizeof(T) == 4 ? 0x1p-126 : 0x1p-1022;
};

template <class R>
struct Number<Complex<R>> : Number<R> {
  using Wide = Complex<double>;
};

template <class T>
using Real = typename Number<T>::Real;
template <class T>
using Wide = typename Number<T>::Wide;

template <class To, class R>
__device__ To convert(R value) {
  if constexpr (sizeof(To) == sizeof(Real<To>)) {
    return static_cast<To>(value);
  } else {
    return {static_cast<Real<To>>(value), 0};
  }
}
template <class To, class R>
__device__ To convert(Complex<R> z) {
  return {static_cast<Real<To>>(z.re), static_cast<Real<To>>(z.im)};
}

template <class R>
__device__ Complex<R> operator+(Complex<R> u, Complex<R> v) {
  return {u.re + v.re, u.im + v.im};
}
template <class R>
__device__ Complex<R> operator-(Complex<R> u, Complex<R> v) {
  return {u.re - v.re, u.im - v.im};
}
template <class R>
__device__ Complex<R> operator-(Complex<R> z) {
  return {-z.re, -z.im};
}

// u * v + w
__device__ inline double multiply_add(double u, double v, double w) { return fma(u, v, w); }
template <class R>
__device__ Complex<R> multiply_add(R u, Complex<R> v, Complex<R> w) {
  return {multiply_add(u, v.re, w.re), multiply_add(u, v.im, w.im)};
}
template <class R>
__device__ Complex<R> multiply_add(Complex<R> u, Complex<R> v, Complex<R> w) {
  return multiply_add(u.re, v, multiply_add(u.im, Complex<R>{-v.im, v.re}, w));
}

template <class R>
__device__ R conjugate(R value) {
  return value;
}
template <class R>
__device__ Complex<R> conjugate(Complex<R> z) {
  return {z.re, -z.im};
}

// A cheap norm that keeps NaN.
__device__ inline double magnitude(double value) { return fabs(value); }
__device__ inline double magnitude(Complex<double> z) { return fabs(z.re) + fabs(z.im); }

template <class V>
__host__ __device__ constexpr V smaller(V u, V v) {
  return v < u ? v : u;
}
template <class V>
__host__ __device__ constexpr V larger(V u, V v) {
  return u < v ? v : u;
}
