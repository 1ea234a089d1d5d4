// The paper's phaser: a damped LFO and a small network move one sixth-order filter.
// Its poles cluster near 1, so it needs the double precision.

#ifndef ALLPOLE_PAPER_PHASER_HPP
#define ALLPOLE_PAPER_PHASER_HPP

#include "effect.hpp"
#include "filters.hpp"

namespace allpole {

class PaperPhaser {
 public:
  // The fields of the model file, but with the hop in samples and the biquad's poles worked out.
  struct Settings : EffectSettings {
    double hop_samples = 1, rate_hz = 1, phase_radians = 0, sigma = 0, amplitude = 1;
    double depth = 0, bias = 0, through_gain = 1, feedback = 0;
    Table<double> biquad_b, biquad_a;
    Table<double> mlp;  // For each unit of each layer: its weights, then its bias.
  };

  long prepare(const Settings& settings, double sample_rate) {
    s_ = settings;
    sample_rate_ = sample_rate;
    ratio_ = s_.sample_rate / sample_rate;
    warp_ = (1 - ratio_) / (1 + ratio_);
    biquad_b_ = warped({s_.biquad_b[0], s_.biquad_b[1], s_.biquad_b[2]});
    biquad_a_ = warped({1, s_.biquad_a[0], s_.biquad_a[1]});
    return std::lrint(s_.offset_samples * sample_rate / s_.sample_rate);
  }

  void set(const Settings& settings) {
    s_ = settings;
    s_.feedback = std::clamp(s_.feedback, -0.999, 0.999);
    lfo_.set_rate(s_.rate_hz, samples_ / sample_rate_);
  }

  void clear() {
    for (Iir<6>& filter : filters_) filter.reset();
  }

  void rewind() {
    samples_ = 0;
    hop_ = -2;
    lfo_.reset(s_.phase_radians / (2 * pi));
  }

  Frame operator()(Frame x) {
    const double hops = samples_++ * ratio_ / s_.hop_samples, hop = std::floor(hops);
    if (hop != hop_) {
      poles_ = {hop == hop_ + 1 ? poles_[1] : pole_at(hop), pole_at(hop + 1)};
      hop_ = hop;
    }
    const double p = blend(poles_[0], poles_[1], hops - hop);
    const Coefficients<6> c = coefficients((p + warp_) / (1 + warp_ * p));
    return {filters_[0](c, x[0]), filters_[1](c, x[1])};
  }

 private:
  using Quadratic = std::array<double, 3>;

  // Gives the same analogue filter at the host's sample rate.
  Quadratic warped(Quadratic c) const {
    const double w = warp_;
    return {c[0] - w * c[1] + w * w * c[2], (1 + w * w) * c[1] - 2 * w * (c[0] + c[2]),
            w * w * c[0] - w * c[1] + c[2]};
  }

  double run_mlp(double input) const {
    constexpr std::size_t widths[] = {1, 8, 8, 8, 1};
    std::array<double, 8> hidden{input}, output{};
    const double* weight = s_.mlp.begin();
    for (std::size_t layer = 0; layer < 4; ++layer) {
      for (std::size_t unit = 0; unit < widths[layer + 1]; ++unit) {
        output[unit] = 0;
        for (std::size_t i = 0; i < widths[layer]; ++i) output[unit] += *weight++ * hidden[i];
        output[unit] += *weight++;
      }
      for (std::size_t i = 0; i < widths[layer + 1]; ++i) hidden[i] = std::tanh(output[i]);
    }
    return output[0];
  }

  double pole_at(double hop) const {
    const double seconds = hop * s_.hop_samples / s_.sample_rate;
    const double size = flush(s_.amplitude * std::exp(-s_.sigma * s_.sigma * seconds));
    const double w = run_mlp(size * std::cos(2 * pi * lfo_.cycles_at(seconds)));
    return std::tanh(std::tan(pi / 4 - s_.bias - s_.depth * (1 + w) / 2));
  }

  // Four stages have the denominator `chain`, and the same in reverse as their numerator.
  Coefficients<6> coefficients(double p) const {
    const double chain[] = {1, -4 * p, 6 * p * p, -4 * p * p * p, p * p * p * p};
    const double scale = 1 / ((1 - s_.feedback * chain[4]) * biquad_a_[0]);
    std::array<double, 7> a{};
    Coefficients<6> c;
    for (std::size_t i = 0; i < 5; ++i) {
      const double loop = scale * (chain[i] - s_.feedback * chain[4 - i]);
      const double mixed = s_.through_gain * loop + scale * chain[4 - i];
      for (std::size_t j = 0; j < 3; ++j) {
        c.b[i + j] += mixed * biquad_b_[j];
        a[i + j] += loop * biquad_a_[j];
      }
    }
    std::copy(a.begin() + 1, a.end(), c.a.begin());
    return c;
  }

  Settings s_;
  double sample_rate_ = 0, ratio_ = 1, warp_ = 0, samples_ = 0, hop_ = -2;
  std::array<double, 2> poles_{};  // At the start and the end of this hop.
  Quadratic biquad_b_{}, biquad_a_{};
  Lfo lfo_;
  std::array<Iir<6>, 2> filters_;
};

}  // namespace allpole

#endif
