// The default phaser: a tone stage, then swept all-pass stages in a feedback loop.

#ifndef ALLPOLE_PHASER_HPP
#define ALLPOLE_PHASER_HPP

#include "effect.hpp"
#include "filters.hpp"

namespace allpole {

class Phaser {
 public:
  // The fields of the model file. The sweep keeps its shape, and is stretched between its two ends.
  struct Settings : EffectSettings {
    std::size_t stages = 4;
    double rate_hz = 1, phase_cycles = 0, sweep_low_hz = 1, sweep_high_hz = 1;
    double feedback = 0, loop_highpass_hz = 0, loop_delay_samples = 0;
    double dry_gain = 0, loop_gain = 0, wet_gain = 0, highpass_hz = 0, drift_step_s = 1;
    double stereo_phase_degrees = 0;
    Table<double> shelf_hz, shelf_gain, sweep_hz, drift_cycles;
  };

  long prepare(const Settings& settings, double sample_rate) {
    s_ = settings;
    sample_rate_ = sample_rate;
    highpass_pole_ = pole(s_.loop_highpass_hz);
    delay_ = std::min(s_.loop_delay_samples * (sample_rate / s_.sample_rate), 1.0);
    const auto [low_hz, high_hz] = std::minmax_element(s_.sweep_hz.begin(), s_.sweep_hz.end());
    const double width = std::log(*high_hz / *low_hz);
    heights_.clear();
    for (double hz : s_.sweep_hz) {
      heights_.push_back(width > 0 ? std::log(hz / *low_hz) / width : 0);
    }
    std::vector<Shelves::Shelf> shelves{{s_.highpass_hz, 0, 1}};
    for (std::size_t i = 0; i < s_.shelf_hz.size(); ++i) {
      shelves.push_back({s_.shelf_hz[i], 1, s_.shelf_gain[i]});
    }
    for (Shelves& tone : tones_) tone.prepare(shelves, sample_rate);
    return std::lrint(s_.offset_samples * sample_rate / s_.sample_rate);
  }

  void set(const Settings& settings) {
    s_ = settings;
    log_width_ = std::log(s_.sweep_high_hz / s_.sweep_low_hz);
    lfo_.set_rate(s_.rate_hz, samples_ / sample_rate_);
  }

  void clear() {
    for (Shelves& tone : tones_) tone.reset();
    values_ = {};
    tap_ = fed_back_ = {};
  }

  void rewind() {
    samples_ = 0;
    lfo_.reset(s_.phase_cycles);
  }

  Frame operator()(Frame x) {
    x = {tones_[0](x[0]), tones_[1](x[1])};
    const double cycles = cycles_at(samples_++ / sample_rate_);
    const double lead = s_.stereo_phase_degrees / 360;
    const double left = pole(break_hz(cycles));
    go_round(x, {left, lead == 0 ? left : pole(break_hz(cycles + lead))});
    for (std::size_t side = 0; side < 2; ++side) {
      x[side] = s_.dry_gain * x[side] + s_.loop_gain * values_[0][side] +
                s_.wet_gain * values_[s_.stages][side];
    }
    return x;
  }

 private:
  static constexpr std::size_t most_stages = 24;

  double pole(double hz) const { return 2 / (1 + hz * (pi / sample_rate_)) - 1; }

  // Reads between the points of one cycle; `place` counts them from 0.
  static double interpolate(Table<double> points, double place) {
    const double size = static_cast<double>(points.size());
    place = place >= 0 && place < size ? place : 0;  // The end is the start again.
    const auto before = static_cast<std::size_t>(place);
    const std::size_t after = before + 1 < points.size() ? before + 1 : 0;
    return blend(points[before], points[after], place - static_cast<double>(before));
  }

  double cycles_at(double seconds) const {
    double cycles = lfo_.cycles_at(seconds);
    if (const std::size_t steps = s_.drift_cycles.size()) {
      cycles += interpolate(s_.drift_cycles, std::min(seconds / s_.drift_step_s, steps - 1.0));
    }
    return cycles;
  }

  double break_hz(double cycles) const {
    const double place = (cycles - std::floor(cycles)) * static_cast<double>(heights_.size());
    const double height = interpolate({heights_.data(), heights_.size()}, place);
    return s_.sweep_low_hz * std::exp(height * log_width_);
  }

  // The feedback may have no delay. So the stages run on an input of zero, the loop is solved for
  // its input `u`, and then each stage gets its share of that.
  void go_round(Frame x, Frame p) {
    const std::size_t stages = s_.stages;
    const Frame last_output = values_[stages];
    Frame last_input = std::exchange(values_[0], {}), input{}, share{1, 1}, u;
    for (std::size_t k = 1; k <= stages; ++k) {
      for (std::size_t side = 0; side < 2; ++side) {
        input[side] = p[side] * input[side] + (p[side] * values_[k][side] - last_input[side]);
        share[side] *= p[side];
      }
      last_input = std::exchange(values_[k], input);
    }
    const double gain = s_.feedback * (1 + highpass_pole_) / 2;
    for (std::size_t side = 0; side < 2; ++side) {
      const double known = gain * (blend(input[side], last_output[side], delay_) - tap_[side]) +
                           highpass_pole_ * fed_back_[side];
      u[side] = (x[side] + known) / (1 - gain * (1 - delay_) * share[side]);
      fed_back_[side] = flush(u[side] - x[side]);
    }
    for (std::size_t k = 0; k <= stages; ++k) {
      values_[k] = {flush(values_[k][0] + u[0]), flush(values_[k][1] + u[1])};
      u = {p[0] * u[0], p[1] * u[1]};
    }
    for (std::size_t side = 0; side < 2; ++side) {
      tap_[side] = blend(values_[stages][side], last_output[side], delay_);
    }
  }

  Settings s_;
  double sample_rate_ = 0, samples_ = 0, highpass_pole_ = 0, delay_ = 0, log_width_ = 0;
  Lfo lfo_;
  std::vector<double> heights_;  // The sweep's shape, from 0 at its low end to 1 at its high end.
  std::array<Shelves, 2> tones_;
  std::array<Frame, most_stages + 1> values_{};  // The loop's input, then each stage's output.
  Frame tap_{}, fed_back_{};                     // The input and the output of its high-pass.
};

}  // namespace allpole

#endif
