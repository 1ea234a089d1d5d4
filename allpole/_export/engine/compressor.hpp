// The compressor, in all of its designs. The manual's page on it gives the equations.

#ifndef ALLPOLE_COMPRESSOR_HPP
#define ALLPOLE_COMPRESSOR_HPP

#include "effect.hpp"
#include "filters.hpp"
#include "taps.hpp"

namespace allpole {

class Compressor {
 public:
  enum class Detector { paper, peak, rms, envelope, decibel, decoupled };
  enum class Link { none, average, maximum, mid };

  // The fields of the model file. The optional parts start switched off.
  struct Settings : EffectSettings {
    bool inverted = false;
    Detector detector = Detector::paper;
    Link link = Link::none;
    double threshold_db = 0, ratio = 1, knee_db = 0, makeup_db = 0, mix = 1;
    double attack_ms = 0, release_ms = 0, rms_ms = 0, lookahead_ms = 0, sidechain_hz = 0;
    double slow_mix = 0, slow_attack_ms = 0, slow_release_ms = 0;
    double highpass_hz = 0, shelf_hz = 0, shelf_db = 0;
    Table<double> taps;
  };

  long prepare(const Settings& settings, double sample_rate) {
    s_ = settings;
    sample_rate_ = sample_rate;
    average_ = coefficient(s_.rms_ms);
    slow_ = {coefficient(s_.slow_attack_ms), coefficient(s_.slow_release_ms)};
    // The host shifts by whole samples, and the taps by the fraction that remains.
    const double offset = s_.offset_samples * sample_rate / s_.sample_rate;
    const double lookahead = std::floor(s_.lookahead_ms * sample_rate / 1000 + 0.5);
    std::vector<double> taps{1};
    if (s_.taps.size() > 0) {
      taps = resample_taps(s_.taps, sample_rate / s_.sample_rate, offset - std::floor(offset));
    }
    std::vector<Shelves::Shelf> shelves;
    if (s_.shelf_hz > 0) shelves.push_back({s_.shelf_hz, db_to_gain(s_.shelf_db), 1});
    if (s_.highpass_hz > 0) shelves.push_back({s_.highpass_hz, 0, 1});
    for (Channel& channel : channels_) {
      channel.lookahead.prepare(static_cast<std::size_t>(lookahead));
      channel.taps.prepare(taps);
      channel.shelves.prepare(shelves, sample_rate);
    }
    return static_cast<long>(std::floor(offset) - lookahead);
  }

  void set(const Settings& settings) {
    s_ = settings;
    // The curve works on the natural logarithm of a magnitude, or of a power.
    const double exponent = s_.detector == Detector::peak || s_.detector == Detector::envelope ? 1 : 2;
    const double logs_per_db = exponent * std::log(10.0) / 20;
    knee_ = s_.knee_db * logs_per_db;
    per_knee_start_ = std::exp(knee_ / 2 - s_.threshold_db * logs_per_db);
    slope_ = (1 / s_.ratio - 1) / exponent;
    makeup_ = (s_.inverted ? -1 : 1) * db_to_gain(s_.makeup_db);
    fast_ = {coefficient(s_.attack_ms), coefficient(s_.release_ms)};
    sidechain_g_ = std::tan(pi * std::min(s_.sidechain_hz / sample_rate_, 0.45));
  }

  void clear() {
    for (Channel& channel : channels_) {
      channel.average = 0;
      channel.sidechain = {};
      channel.fast = channel.slow = {0, s_.detector == Detector::paper ? 1.0 : 0.0};
      channel.lookahead.reset();
      channel.taps.reset();
      channel.shelves.reset();
    }
  }

  void rewind() {}

  Frame operator()(Frame x) {
    const Frame bare{highpassed(channels_[0], x[0]), highpassed(channels_[1], x[1])};
    const double left = std::abs(bare[0]), right = std::abs(bare[1]);
    Frame gains;
    if (s_.link == Link::none) {
      gains = {gain(channels_[0], left), gain(channels_[1], right)};
    } else {
      const double sum = s_.link == Link::mid ? std::abs(bare[0] + bare[1]) : left + right;
      const double heard = s_.link == Link::maximum ? std::max(left, right) : sum / 2;
      gains.fill(gain(channels_[0], heard));
    }
    for (std::size_t side = 0; side < 2; ++side) {
      Channel& channel = channels_[side];
      x[side] = channel.shelves(channel.taps(channel.lookahead(x[side]) * gains[side]));
    }
    return x;
  }

 private:
  struct Times {
    double attack = 1, release = 1;
  };

  struct Smoother {
    double held = 0, value = 0;
  };

  struct Channel {
    double average = 0;
    std::array<double, 2> sidechain{};
    Smoother fast, slow;
    Delay lookahead;
    Fir taps;
    Shelves shelves;
  };

  // For a time from 10% to 90%. The shortest is a fortieth of one of the model's own samples.
  double coefficient(double time_ms) const {
    const double time_constant = std::max(time_ms * (s_.sample_rate / 1000 / 2.2), 1.0 / 40);
    return -std::expm1(-s_.sample_rate / sample_rate_ / time_constant);
  }

  // A Butterworth state-variable filter, which a knob may move as quickly as it likes.
  double highpassed(Channel& channel, double x) const {
    auto& [s1, s2] = channel.sidechain;
    if (sidechain_g_ == 0) {
      s1 = s2 = 0;  // Or they would stay in the output for ever.
      return x;
    }
    const double g = sidechain_g_, k = std::sqrt(2.0);
    const double band = (s1 + g * (x - s2)) / (1 + g * (g + k)), low = s2 + g * band;
    s1 = flush(2 * band - s1);
    s2 = flush(2 * low - s2);
    return x - k * band - low;
  }

  double gain(Channel& channel, double heard) const {
    const double detected = s_.detector == Detector::peak ? heard : heard * heard;
    const double level = channel.average = flush(blend(channel.average, detected, average_));
    return makeup_ * blend(1, reduced(channel, level), s_.mix);
  }

  // Smoothers attack while their input falls, so they are given a level's or a depth's negative.
  double reduced(Channel& channel, double level) const {
    switch (s_.detector) {
      case Detector::paper:
        return smooth(channel, curve(level));
      case Detector::decibel:
      case Detector::decoupled:
        return std::exp(slope_ * -smooth(channel, -depth(level)));
      case Detector::envelope:
        return curve(-smooth(channel, -std::sqrt(level + 1e-30)));
      default:
        return curve(-smooth(channel, -level));
    }
  }

  double smooth(Channel& channel, double x) const {
    const auto follow = [](double& y, double input, Times times) {
      return y = flush(blend(y, input, input < y ? times.attack : times.release));
    };
    const auto run = [&](Smoother& smoother, Times times) {
      if (s_.detector != Detector::decoupled) return follow(smoother.value, x, times);
      const double held = follow(smoother.held, x, {1, times.release});
      return follow(smoother.value, held, {times.attack, times.attack});
    };
    return blend(run(channel.fast, fast_), run(channel.slow, slow_), s_.slow_mix);
  }

  // How far a level is above the threshold, with the corner rounded by the knee.
  double depth(double level) const {
    if (level * per_knee_start_ <= 1) return 0;
    const double above = std::log(level * per_knee_start_);
    return above < knee_ ? above * above / (2 * knee_) : above - knee_ / 2;
  }

  double curve(double level) const {
    const double above = depth(level);
    return above == 0 ? 1 : std::exp(slope_ * above);
  }

  Settings s_;
  double sample_rate_ = 0, average_ = 1, knee_ = 0, per_knee_start_ = 0, slope_ = 0, makeup_ = 1;
  double sidechain_g_ = 0;
  Times fast_, slow_;
  std::array<Channel, 2> channels_;
};

}  // namespace allpole

#endif
