// The filters that the models share. Only a `prepare` allocates; the rest is safe in real time.

#ifndef ALLPOLE_FILTERS_HPP
#define ALLPOLE_FILTERS_HPP

#include <algorithm>
#include <array>
#include <cmath>
#include <cstddef>
#include <utility>
#include <vector>

namespace allpole {

inline constexpr double pi = 3.14159265358979323846;

// A left and a right sample.
using Frame = std::array<double, 2>;

// A view of an array that outlives it, so that a model's numbers can stay in read-only memory.
template <class Item>
class Table {
 public:
  constexpr Table() = default;
  constexpr Table(const Item* items, std::size_t size) : items_(items), size_(size) {}
  template <std::size_t size>
  constexpr Table(const Item (&items)[size]) : Table(items, size) {}

  std::size_t size() const { return size_; }
  const Item* begin() const { return items_; }
  const Item* end() const { return items_ + size_; }
  const Item& operator[](std::size_t index) const { return items_[index]; }

 private:
  const Item* items_ = nullptr;
  std::size_t size_ = 0;
};

// Ends a dying tail before it reaches the subnormal numbers, which are very slow.
inline double flush(double value) { return std::abs(value) < 1e-36 ? 0 : value; }

inline double blend(double from, double to, double share) { return from + share * (to - from); }

inline double db_to_gain(double db) { return std::pow(10.0, db / 20); }

class Delay {
 public:
  void prepare(std::size_t samples) {
    line_.assign(samples, 0);
    place_ = 0;
  }

  void reset() { std::fill(line_.begin(), line_.end(), 0); }

  double operator()(double x) {
    if (line_.empty()) return x;
    if (++place_ == line_.size()) place_ = 0;
    return std::exchange(line_[place_], x);
  }

 private:
  std::vector<double> line_;
  std::size_t place_ = 0;
};

class Fir {
 public:
  // There must be a tap or more.
  void prepare(const std::vector<double>& taps) {
    taps_ = taps;
    past_.assign(2 * taps.size(), 0);
    place_ = 0;
  }

  void reset() { std::fill(past_.begin(), past_.end(), 0); }

  double operator()(double x) {
    // Each input is stored twice, so that the latest ones always lie in a row.
    place_ = (place_ == 0 ? taps_.size() : place_) - 1;
    past_[place_] = past_[place_ + taps_.size()] = x;
    double y = 0;
    for (std::size_t i = 0; i < taps_.size(); ++i) y += taps_[i] * past_[place_ + i];
    return y;
  }

 private:
  std::vector<double> taps_, past_;
  std::size_t place_ = 0;
};

// As in allpole.iir, `a` has no leading 1.
template <std::size_t order>
struct Coefficients {
  std::array<double, order + 1> b{};
  std::array<double, order> a{};
};

// Direct form I, which is what allpole.iir computes while its coefficients move.
// Rows that are each stable can still diverge, so whoever moves them must watch the output.
template <std::size_t order>
class Iir {
 public:
  void reset() { *this = Iir(); }

  void scale(double factor) {
    for (double& x : inputs_) x *= factor;
    for (double& y : outputs_) y *= factor;
  }

  double operator()(const Coefficients<order>& c, double x) {
    double y = c.b[0] * x;
    for (std::size_t i = order; i-- > 0;) y += c.b[i + 1] * inputs_[i] - c.a[i] * outputs_[i];
    for (std::size_t i = order - 1; i > 0; --i) {
      inputs_[i] = inputs_[i - 1];
      outputs_[i] = outputs_[i - 1];
    }
    inputs_[0] = x;
    return outputs_[0] = flush(y);
  }

 private:
  std::array<double, order> inputs_{}, outputs_{};
};

// First-order shelves in series. A corner is not pre-warped, so it may lie above Nyquist.
class Shelves {
 public:
  struct Shelf {
    double corner_hz, low_gain, high_gain;
  };

  void prepare(const std::vector<Shelf>& shelves, double sample_rate) {
    sections_.clear();
    for (const Shelf& shelf : shelves) {
      const double k = shelf.corner_hz * (pi / sample_rate);
      const double low = shelf.low_gain * k, high = shelf.high_gain;
      const std::array<double, 2> b{(low + high) / (k + 1), (low - high) / (k + 1)};
      sections_.push_back({{b, {(k - 1) / (k + 1)}}, {}});
    }
  }

  void reset() {
    for (Section& section : sections_) section.filter.reset();
  }

  double operator()(double x) {
    for (Section& section : sections_) x = section.filter(section.coefficients, x);
    return x;
  }

 private:
  struct Section {
    Coefficients<1> coefficients;
    Iir<1> filter;
  };
  std::vector<Section> sections_;
};

// A phase in cycles. It comes from the time, so it does not drift, and a new rate makes no jump.
class Lfo {
 public:
  void reset(double phase_cycles) {
    anchor_s_ = 0;
    anchor_cycles_ = phase_cycles;
  }

  void set_rate(double rate_hz, double now_s) {
    anchor_cycles_ = cycles_at(now_s);
    anchor_s_ = now_s;
    rate_hz_ = rate_hz;
  }

  double cycles_at(double seconds) const {
    return anchor_cycles_ + rate_hz_ * (seconds - anchor_s_);
  }

 private:
  double rate_hz_ = 0, anchor_s_ = 0, anchor_cycles_ = 0;
};

}  // namespace allpole

#endif
