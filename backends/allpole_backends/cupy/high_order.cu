// The all-pole filter and its adjoint at any order. A block is one warp and takes a row, and its
// threads share out the taps. The state stays in the output array, where a barrier makes one
// thread's writes visible to the others, so nothing limits the order.
#include "operands.cuh"

template <class T>
__global__ void __launch_bounds__(kWarp)
    high_order_forward(const Strided<T> x, const Strided<T> a, const Strided<T> state,
                       const Strided<T> y, const Timeline time, const Index rows,
                       const Index order) {
  for (Index row = first_item(1); row < rows; row += grid_items(1)) {
    const History<T> outputs(y, state, row);
    const Index x_origin = x.origin(row), a_origin = a.origin(row);
    for (Index n = 0; n < time.length; ++n) {
      const Taps<T> taps(a, a_origin, time, n);
      T sum = {};
      for (Index i = thread_rank(); i < order; i += kWarp) {
        sum = multiply_add(taps[i], outputs[n - 1 - i], sum);
      }
      sum = team_sum<kWarp>(sum, kWarp);
      if (thread_rank() == 0) outputs[n] = x.at(x_origin, n) - sum;
      __syncthreads();
    }
  }
}

template <class T>
__global__ void __launch_bounds__(kWarp)
    high_order_adjoint(const Strided<T> grad_y, const Strided<T> a, const Strided<T> grad_state,
                       const Strided<T> grad_x, const Timeline time, const Index rows,
                       const Index order) {
  for (Index row = first_item(1); row < rows; row += grid_items(1)) {
    const History<T> grad(grad_x, grad_state, row);
    const Index y_origin = grad_y.origin(row), a_origin = a.origin(row);
    for (Index n = thread_rank() - order; n < time.length; n += kWarp) {
      grad[n] = n >= 0 ? grad_y.at(y_origin, n) : T{};
    }
    for (Index n = time.length - 1; n >= 0; --n) {
      __syncthreads();
      const Taps<T> taps(a, a_origin, time, n);
      const T settled = grad[n];
      for (Index i = thread_rank(); i < order; i += kWarp) {
        grad[n - 1 - i] = multiply_add(-conjugate(taps[i]), settled, grad[n - 1 - i]);
      }
    }
  }
}
