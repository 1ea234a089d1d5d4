// Knobs that move a model's settings, gradually enough not to click.

#ifndef ALLPOLE_PANEL_HPP
#define ALLPOLE_PANEL_HPP

#include <atomic>
#include <cstring>

#include "filters.hpp"

namespace allpole {

enum class KnobKind { continuous, whole_number, bypass };

template <class Settings>
struct Knob {
  const char *symbol, *name, *unit;
  float least, most, start;
  KnobKind kind;
  double Settings::*setting;
};

// `turn` and `position` may be called from any thread, and the rest from the audio thread.
template <class Settings>
class Panel {
 public:
  Panel(const Settings& fitted, Table<Knob<Settings>> knobs)
      : fitted_(fitted), settings_(fitted), knobs_(knobs), ramps_(knobs.size()) {
    for (std::size_t i = 0; i < knobs.size(); ++i) ramps_[i].position = knobs[i].start;
  }

  Table<Knob<Settings>> knobs() const { return knobs_; }
  float position(std::size_t index) const { return ramps_[index].position; }

  void turn(std::size_t index, float position) {
    if (index >= knobs_.size() || std::isnan(position)) return;
    ramps_[index].position = std::clamp(position, knobs_[index].least, knobs_[index].most);
  }

  // Returns false if no knob has that symbol.
  bool turn(const char* symbol, float position) {
    for (std::size_t i = 0; i < knobs_.size(); ++i) {
      if (std::strcmp(symbol, knobs_[i].symbol) != 0) continue;
      turn(i, position);
      return true;
    }
    return false;
  }

 protected:
  const Settings& settings() const { return settings_; }

  // Until the next sample, a knob takes effect at once.
  void reset_knobs(double sample_rate) {
    ramp_samples_ = static_cast<int>(std::ceil(ramp_s * sample_rate));
    is_fresh_ = true;
  }

  // Call this before each block.
  void read_knobs() {
    for (std::size_t i = 0; i < knobs_.size(); ++i) {
      Ramp& ramp = ramps_[i];
      const double goal = goal_of(i);
      if (!is_fresh_ && goal == ramp.goal) continue;
      const bool jumps = is_fresh_ || knobs_[i].kind == KnobKind::whole_number;
      ramp.goal = goal;
      ramp.samples_left = jumps ? 1 : ramp_samples_;
      is_moving_ = true;
    }
  }

  // Call this before each sample. It tells whether the settings have changed.
  bool advance_knobs() {
    if (!is_moving_) return false;
    is_fresh_ = is_moving_ = false;
    for (std::size_t i = 0; i < knobs_.size(); ++i) {
      Ramp& ramp = ramps_[i];
      if (ramp.samples_left == 0) continue;
      double& value = settings_.*knobs_[i].setting;
      value = blend(ramp.goal, value, 1 - 1.0 / ramp.samples_left);
      is_moving_ |= --ramp.samples_left > 0;
    }
    return true;
  }

 private:
  static constexpr double ramp_s = 0.03;

  struct Ramp {
    std::atomic<float> position{0};
    double goal = 0;
    int samples_left = 0;
  };

  // A host rounds a position to single precision. At its start, a knob means the fitted value.
  double goal_of(std::size_t index) const {
    const Knob<Settings>& knob = knobs_[index];
    const float now = position(index);
    const bool is_at_start = std::abs(now - knob.start) <= 3e-7f * (knob.most - knob.least);
    return is_at_start ? fitted_.*knob.setting : static_cast<double>(now);
  }

  Settings fitted_, settings_;
  Table<Knob<Settings>> knobs_;
  std::vector<Ramp> ramps_;
  int ramp_samples_ = 1;
  bool is_fresh_ = true, is_moving_ = false;
};

}  // namespace allpole

#endif
