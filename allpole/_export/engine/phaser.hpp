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
    powers_.assign(s_.stages + 1, 1);
    for (Channel& channel : channels_) {
      channel.tone.prepare(shelves, sample_rate);
      channel.values.assign(s_.stages + 1, 0);
    }
    return std::lrint(s_.offset_samples * sample_rate / s_.sample_rate);
  }

  void set(const Settings& settings) {
    s_ = settings;
    log_width_ = std::log(s_.sweep_high_hz / s_.sweep_low_hz);
    lfo_.set_rate(s_.rate_hz, samples_ / sample_rate_);
  }

  void clear() {
    for (Channel& channel : channels_) {
      channel.tone.reset();
      std::fill(channel.values.begin(), channel.values.end(), 0);
      channel.tap = channel.fed_back = 0;
    }
  }

  void rewind() {
    samples_ = 0;
    lfo_.reset(s_.phase_cycles);
  }

  Frame operator()(Frame x) {
    const double p = pole(break_hz(samples_++ / sample_rate_));
    for (std::size_t k = 1; k <= s_.stages; ++k) powers_[k] = p * powers_[k - 1];
    for (std::size_t side = 0; side < 2; ++side) {
      Channel& channel = channels_[side];
      const double toned = channel.tone(x[side]);
      go_round(channel, toned, p);
      x[side] = s_.dry_gain * toned + s_.loop_gain * channel.values.front() +
                s_.wet_gain * channel.values.back();
    }
    return x;
  }

 private:
  struct Channel {
    Shelves tone;
    std::vector<double> values;    // The loop's input, then each stage's output.
    double tap = 0, fed_back = 0;  // The input and the output of the loop's high-pass.
  };

  double pole(double hz) const { return 2 / (1 + hz * (pi / sample_rate_)) - 1; }

  // Reads between points that repeat for ever; `place` counts them from 0.
  static double interpolate(Table<double> points, double place) {
    const double size = static_cast<double>(points.size());
    place -= size * std::floor(place / size);
    const std::size_t before = place >= 0 && place < size ? static_cast<std::size_t>(place) : 0;
    const std::size_t after = before + 1 < points.size() ? before + 1 : 0;
    return blend(points[before], points[after], place - std::floor(place));
  }

  double break_hz(double seconds) const {
    double cycles = lfo_.cycles_at(seconds);
    if (const std::size_t steps = s_.drift_cycles.size()) {
      cycles += interpolate(s_.drift_cycles, std::min(seconds / s_.drift_step_s, steps - 1.0));
    }
    const double height = interpolate({heights_.data(), heights_.size()}, cycles * heights_.size());
    return s_.sweep_low_hz * std::exp(height * log_width_);
  }

  // The feedback may have no delay. So the stages run on an input of zero, the loop is solved for
  // its input `u`, and then each stage gets its share of that.
  void go_round(Channel& channel, double x, double p) const {
    std::vector<double>& values = channel.values;
    const double last_output = values.back();
    double last_input = std::exchange(values[0], 0), input = 0;
    for (std::size_t k = 1; k <= s_.stages; ++k) {
      input = p * input + (p * values[k] - last_input);
      last_input = std::exchange(values[k], input);
    }
    const double gain = s_.feedback * (1 + highpass_pole_) / 2;
    const double known = gain * (blend(values.back(), last_output, delay_) - channel.tap) +
                         highpass_pole_ * channel.fed_back;
    const double u = (x + known) / (1 - gain * (1 - delay_) * powers_.back());
    for (std::size_t k = 0; k <= s_.stages; ++k) values[k] = flush(values[k] + powers_[k] * u);
    channel.tap = blend(values.back(), last_output, delay_);
    channel.fed_back = flush(u - x);
  }

  Settings s_;
  double sample_rate_ = 0, samples_ = 0, highpass_pole_ = 0, delay_ = 0, log_width_ = 0;
  Lfo lfo_;
  std::vector<double> heights_;  // The sweep's shape, from 0 at its low end to 1 at its high end.
  std::vector<double> powers_;   // Of the stages' pole.
  std::array<Channel, 2> channels_;
};

}  // namespace allpole

#endif
