// The pieces with no recursion: the FIR filter, its transpose, and what the derivatives need.
// None is left to CuPy's own operations, which flush subnormal numbers to zero.
#include "operands.cuh"

constexpr int kBlock = 256;
constexpr int kResidentBlocks = 2;  // Left to itself, the compiler spills registers to fit more.

// A thread computes one output sample.
template <class T>
__global__ void __launch_bounds__(kBlock, kResidentBlocks)
    fir(const Strided<T> x, const Strided<T> b, const Strided<T> state, T* y, const Timeline time,
        const Index rows, const Index order) {
  const Index total = rows * time.length;
  for (Index item = first_item(kBlock) + thread_rank(); item < total; item += grid_items(kBlock)) {
    const Index row = item / time.length, n = item % time.length;
    const History<T> inputs(x, state, row);
    const Taps<T> taps(b, b.origin(row), time, n);
    T sum = {};
    for (Index i = 0; i <= order; ++i) sum = multiply_add(taps[i], inputs[n - i], sum);
    y[item] = sum;
  }
}

// A thread computes the gradient in one input sample or, before time 0, in one entry of the state.
template <class T>
__global__ void __launch_bounds__(kBlock, kResidentBlocks)
    fir_transposed(const Strided<T> grad_y, const Strided<T> b, const Strided<T> grad_state,
                   const Strided<T> grad_x, const Timeline time, const Index rows,
                   const Index order) {
  const Index width = order + time.length, total = rows * width;
  for (Index item = first_item(kBlock) + thread_rank(); item < total; item += grid_items(kBlock)) {
    const Index row = item / width, source = item % width - order;
    const Index y_origin = grad_y.origin(row), b_origin = b.origin(row);
    const Index end = smaller(source + order + 1, time.length);
    T sum = {};
    for (Index n = larger<Index>(source, 0); n < end; ++n) {
      const T tap = Taps<T>(b, b_origin, time, n)[n - source];
      sum = multiply_add(conjugate(tap), grad_y.at(y_origin, n), sum);
    }
    History<T>(grad_x, grad_state, row)[source] = sum;
  }
}

// A thread computes one sample of `dx[n] - sum(da[n, i-1] * y[n-i])`, which drives the tangent.
template <class T>
__global__ void __launch_bounds__(kBlock, kResidentBlocks)
    tangent_drive(const Strided<T> dx, const Strided<T> da, const Strided<T> y,
                  const Strided<T> state, T* drive, const Timeline time, const Index rows,
                  const Index order) {
  const Index total = rows * time.length;
  for (Index item = first_item(kBlock) + thread_rank(); item < total; item += grid_items(kBlock)) {
    const Index row = item / time.length, n = item % time.length;
    const History<T> outputs(y, state, row);
    const Taps<T> changes(da, da.origin(row), time, n);
    T sum = {};
    for (Index i = 0; i < order; ++i) sum = multiply_add(changes[i], outputs[n - 1 - i], sum);
    drive[item] = dx.at(dx.origin(row), n) - sum;
  }
}

// A thread computes the derivatives of one step of the attack/release filter. `slopes` is
// (4, rows, length): the coefficient of the linear filter, then those in x, attack and release.
template <class T>
__global__ void __launch_bounds__(kBlock, kResidentBlocks)
    smooth_slopes(const Strided<T> x, const Strided<T> attack, const Strided<T> release,
                  const Strided<T> y, const Strided<T> state, T* slopes, const Index length,
                  const Index rows) {
  const Index total = rows * length;
  for (Index item = first_item(kBlock) + thread_rank(); item < total; item += grid_items(kBlock)) {
    const Index row = item / length, n = item % length;
    const T input = x.at(x.origin(row), n), previous = History<T>(y, state, row)[n - 1];
    const bool attacking = input < previous;
    const T c = attacking ? attack.at(attack.origin(row), 0) : release.at(release.origin(row), 0);
    slopes[item] = c - 1;
    slopes[total + item] = c;
    slopes[2 * total + item] = attacking ? input - previous : T{};
    slopes[3 * total + item] = attacking ? T{} : input - previous;
  }
}

// How the sum behind each coefficient's gradient is shared out. It depends on the shapes alone and
// uses no atomics, so the result is the same from run to run.
struct Reduction {
  Index outputs, taps;
  Index sharers;  // Consecutive batch rows that use the same coefficients.
  Index groups;   // Those rows are dealt out to this many groups,
  Index pieces;   // the samples to this many pieces,
  Index team;     // and each (output, group, piece) has this many threads.
};

// Sums `grad[n] * conj(signal[n - lag])` over the samples and batch rows that a coefficient
// touches, with its interpolation weights. Feedback taps start at lag 1 and are subtracted.
// `sums` is (groups * pieces, outputs).
template <class T, class Sum>
__global__ void __launch_bounds__(kBlock, kResidentBlocks)
    correlate(const Strided<T> grad, const Strided<T> signal, const Strided<T> state, Sum* sums,
              const Timeline time, const Reduction plan, const Index feedback) {
  using W = Wide<T>;
  const int team = static_cast<int>(plan.team), teams = kBlock / team;
  const int member = thread_rank() % team;
  const Index total = plan.outputs * plan.groups * plan.pieces;

  for (Index base = first_item(teams); base < total; base += grid_items(teams)) {
    const Index item = base + thread_rank() / team;
    W sum = {};
    if (item < total) {
      const Index output = item % plan.outputs, part = item / plan.outputs;
      const Index lag = output % plan.taps + feedback, frame = output / plan.taps % time.frames;
      const Index first_row = output / plan.taps / time.frames * plan.sharers;
      const bool last = frame == time.frames - 1;
      const Index centre = frame * time.hop;
      const Index begin = time.linear() && frame > 0 ? centre - time.hop : centre;
      const Index end = last ? time.length : smaller(centre + time.hop, time.length);
      const Index first = begin + part % plan.pieces * team + member;

      for (Index sharer = part / plan.pieces; sharer < plan.sharers; sharer += plan.groups) {
        const History<T> past(signal, state, first_row + sharer);
        const Index origin = grad.origin(first_row + sharer);
#pragma unroll 2
        for (Index n = first; n < end; n += plan.pieces * team) {
          const double weight = n < centre ? time.weight<double>(n - begin)
                                : last     ? 1
                                           : 1 - time.weight<double>(n - centre);
          const W term = multiply_add(weight, convert<W>(grad.at(origin, n)), W{});
          sum = multiply_add(feedback ? -term : term, conjugate(convert<W>(past[n - lag])), sum);
        }
      }
    }
    sum = team_sum<kBlock>(sum, team);
    if (item < total && member == 0) sums[item] = convert<Sum>(sum);
  }
}

// Adds up `sums`, which is (parts, outputs), with `team_size` threads for each output.
template <class T>
__global__ void __launch_bounds__(kBlock, kResidentBlocks)
    add_parts(const Wide<T>* sums, T* result, const Index outputs, const Index parts,
              const Index team_size) {
  const int team = static_cast<int>(team_size), teams = kBlock / team;
  const int member = thread_rank() % team;
  for (Index base = first_item(teams); base < outputs; base += grid_items(teams)) {
    const Index output = base + thread_rank() / team;
    Wide<T> sum = {};
    if (output < outputs) {
      for (Index part = member; part < parts; part += team) {
        sum = sum + sums[part * outputs + output];
      }
    }
    sum = team_sum<kBlock>(sum, team);
    if (output < outputs && member == 0) result[output] = convert<T>(sum);
  }
}
