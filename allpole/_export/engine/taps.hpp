// Moves an FIR filter to another sample rate. All of this allocates.

#ifndef ALLPOLE_TAPS_HPP
#define ALLPOLE_TAPS_HPP

#include "filters.hpp"

namespace allpole {

// Levinson's recursion, for a symmetric and positive Toeplitz matrix with this first `row`.
inline std::vector<double> solve_toeplitz(const std::vector<double>& row,
                                          const std::vector<double>& right) {
  std::vector<double> predictor{1}, solution;
  double error = row[0];
  for (std::size_t n = 0; n < row.size(); ++n) {
    if (n > 0) {
      double reflection = 0;
      for (std::size_t i = 0; i < n; ++i) reflection -= predictor[i] * row[n - i] / error;
      predictor.push_back(0);
      const std::vector<double> old = predictor;
      for (std::size_t i = 0; i <= n; ++i) predictor[i] += reflection * old[n - i];
      error *= 1 - reflection * reflection;
    }
    double missing = right[n];
    for (std::size_t i = 0; i < n; ++i) missing -= solution[i] * row[n - i];
    solution.push_back(0);
    for (std::size_t i = 0; i <= n; ++i) solution[i] += missing / error * predictor[n - i];
  }
  return solution;
}

// The weighted least squares of `tap_resampler` in the Python model, by its normal equations.
inline std::vector<double> fit_taps(Table<double> taps, double stretch, double delay,
                                    std::size_t count) {
  std::vector<double> row(count), right(count);
  const double shared = std::min(1 / stretch, 1.0), step = 0.5 / (8.0 * count - 1);
  for (std::size_t point = 0; point < 8 * count; ++point) {
    const double cycles = point * step, angle = 2 * pi * cycles;
    const double weight = 1e-3 + (cycles < 0.45 * shared) / std::hypot(1, cycles / (0.05 * shared));
    double cosines = 0, sines = 0;
    for (std::size_t k = 0; k < taps.size(); ++k) {
      cosines += taps[k] * std::cos(angle * (k * stretch + delay));
      sines += taps[k] * std::sin(angle * (k * stretch + delay));
    }
    for (std::size_t i = 0; i < count; ++i) {
      row[i] += weight * weight * std::cos(angle * i);
      right[i] += weight * weight * (cosines * std::cos(angle * i) + sines * std::sin(angle * i));
    }
  }
  return solve_toeplitz(row, right);
}

// Spreads each tap with a windowed sinc. That is poor for the first few taps, but quick.
inline std::vector<double> interpolate_taps(Table<double> taps, double stretch, double delay,
                                            std::size_t count) {
  std::vector<double> result(count);
  const double width = std::max(stretch, 1.0), reach = 8 * width;
  for (std::size_t k = 0; k < taps.size(); ++k) {
    const double centre = k * stretch + delay;
    auto i = static_cast<std::size_t>(std::max(std::ceil(centre - reach), 0.0));
    for (; i < count && i < centre + reach; ++i) {
      const double angle = pi * (i - centre) / width, window = std::cos(angle / 16);
      result[i] += taps[k] / width * window * window * (angle == 0 ? 1 : std::sin(angle) / angle);
    }
  }
  return result;
}

// Returns taps that sound the same at `stretch` times the rate, and `delay` new samples later.
inline std::vector<double> resample_taps(Table<double> taps, double stretch, double delay) {
  if (stretch == 1) return {taps.begin(), taps.end()};
  constexpr std::size_t spare = 8, most_fitted = 1024;
  const auto count = static_cast<std::size_t>(std::ceil(taps.size() * stretch)) + spare;
  return (count <= most_fitted ? fit_taps : interpolate_taps)(taps, stretch, delay, count);
}

}  // namespace allpole

#endif
