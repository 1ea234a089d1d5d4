// Plays a compressor or a phaser in stereo, with knobs, a mix, a bypass and a guard against NaN.

#ifndef ALLPOLE_EFFECT_HPP
#define ALLPOLE_EFFECT_HPP

#include "filters.hpp"
#include "panel.hpp"

namespace allpole {

struct EffectSettings {
  double sample_rate = 48000;
  // How much later than the model's output the fitted recording lay, at `sample_rate`.
  double offset_samples = 0;
  double mix_percent = 100, bypass = 0;
};

// A `Model` has `Settings`, and these methods:
//
//   long prepare(settings, sample_rate)  allocates, and returns the offset at that rate
//   void set(settings)                   takes on the settings that knobs can move
//   void clear()                         empties the filters
//   void rewind()                        goes back to time zero
//   Frame operator()(Frame)
template <class Model>
class Effect : public Panel<typename Model::Settings> {
 public:
  using Settings = typename Model::Settings;

  Effect(const Settings& fitted, Table<Knob<Settings>> knobs, double sample_rate)
      : Panel<Settings>(fitted, knobs) {
    prepare(sample_rate);
  }

  // This allocates, so keep it off the audio thread.
  void prepare(double sample_rate) {
    sample_rate_ = sample_rate;
    const long offset = model_.prepare(this->settings(), sample_rate);
    latency_ = static_cast<std::size_t>(std::max(-offset, 0L));
    for (Delay& delay : dry_) delay.prepare(latency_);
    for (Delay& delay : wet_) delay.prepare(static_cast<std::size_t>(std::max(offset, 0L)));
    reset();
  }

  void reset() {
    for (Delay& delay : dry_) delay.reset();
    for (Delay& delay : wet_) delay.reset();
    model_.clear();
    model_.rewind();
    this->reset_knobs(sample_rate_);
  }

  // The output is this many samples later than that of `allpole apply`.
  std::size_t latency() const { return latency_; }

  // Takes two channels of float or double. The outputs may be the inputs.
  template <class Sample>
  void process(const Sample* const* inputs, Sample* const* outputs, std::size_t frames) {
    this->read_knobs();
    for (std::size_t n = 0; n < frames; ++n) {
      if (this->advance_knobs()) model_.set(this->settings());
      const Frame y = step({static_cast<double>(inputs[0][n]), static_cast<double>(inputs[1][n])});
      for (std::size_t side = 0; side < 2; ++side) outputs[side][n] = static_cast<Sample>(y[side]);
    }
  }

 private:
  static constexpr double diverged = 1e4;  // 80 dB over full scale.

  Frame step(Frame x) {
    for (double& sample : x) {
      if (std::isfinite(sample)) continue;
      sample = 0;
      model_.clear();
    }
    Frame y = model_(x);
    if (!(std::abs(y[0]) + std::abs(y[1]) < diverged)) {
      model_.clear();
      y = x;
    }
    const double share = this->settings().mix_percent / 100 * (1 - this->settings().bypass);
    for (std::size_t side = 0; side < 2; ++side) {
      y[side] = flush(blend(dry_[side](x[side]), wet_[side](y[side]), share));
    }
    return y;
  }

  Model model_;
  std::array<Delay, 2> dry_, wet_;
  double sample_rate_ = 0;
  std::size_t latency_ = 0;
};

}  // namespace allpole

#endif
