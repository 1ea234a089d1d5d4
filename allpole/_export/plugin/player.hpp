// Joins the engine to DPF, the DISTRHO Plugin Framework. Export writes model.hpp.

#pragma once

#include "DistrhoPlugin.hpp"
#include "model.hpp"

START_NAMESPACE_DISTRHO

class Player final : public Plugin {
 public:
  // DPF gives no way from a host's handle to its plug-in, so clap.cpp takes the one just made.
  static inline thread_local Player* newest = nullptr;

  Player() : Plugin(ALLPOLE_KNOB_COUNT, 0, 0), engine_(allpole::make_model(getSampleRate())) {
    newest = this;
    report_latency();
  }

  // Some hosts call this on the audio thread, so it must not allocate.
  void activate() override {
    engine_.reset();
    was_playing_ = false;
  }

 private:
  const char* getLabel() const override { return ALLPOLE_LABEL; }
  const char* getDescription() const override { return "A model fitted by allpole."; }
  const char* getMaker() const override { return DISTRHO_PLUGIN_BRAND; }
  const char* getLicense() const override { return ""; }
  uint32_t getVersion() const override { return d_version(1, 0, 0); }
  int64_t getUniqueId() const override { return ALLPOLE_UNIQUE_ID; }

  void initAudioPort(bool is_input, uint32_t index, AudioPort& port) override {
    port.groupId = kPortGroupStereo;
    Plugin::initAudioPort(is_input, index, port);
  }

  void initParameter(uint32_t index, Parameter& parameter) override {
    const auto& knob = engine_.knobs()[index];
    if (knob.kind == allpole::KnobKind::bypass) {
      return parameter.initDesignation(kParameterDesignationBypass);
    }
    parameter.hints = kParameterIsAutomatable;
    if (knob.kind == allpole::KnobKind::whole_number) parameter.hints |= kParameterIsInteger;
    parameter.symbol = knob.symbol;
    parameter.name = knob.name;
    parameter.unit = knob.unit;
    parameter.ranges = ParameterRanges(knob.start, knob.least, knob.most);
  }

  float getParameterValue(uint32_t index) const override { return engine_.position(index); }
  void setParameterValue(uint32_t index, float value) override { engine_.turn(index, value); }

  void sampleRateChanged(double sample_rate) override {
    engine_.prepare(sample_rate);
    report_latency();
  }

#if DISTRHO_PLUGIN_IS_SYNTH
  void report_latency() {}

  void run(const float**, float** outputs, uint32_t frames, const MidiEvent* events,
           uint32_t event_count) override {
    // A loop that comes round starts to play again, too.
    const TimePosition& time = getTimePosition();
    if (time.playing && (!was_playing_ || time.frame < last_frame_)) engine_.rewind();
    was_playing_ = time.playing;
    last_frame_ = time.frame;

    uint32_t done = 0;
    const auto play_until = [&](uint32_t frame) {
      const uint32_t end = std::clamp(frame, done, frames);
      float* const rest[] = {outputs[0] + done, outputs[1] + done};
      engine_.process(rest, end - done);
      done = end;
    };
    for (uint32_t i = 0; i < event_count; ++i) {
      const MidiEvent& event = events[i];
      play_until(event.frame);
      if (event.size == 3) engine_.midi(event.data[0], event.data[1], event.data[2]);
    }
    play_until(frames);
  }

  uint64_t last_frame_ = 0;
#else
  void report_latency() { setLatency(static_cast<uint32_t>(engine_.latency())); }

  void run(const float** inputs, float** outputs, uint32_t frames) override {
    engine_.process<float>(inputs, outputs, frames);
  }
#endif

  decltype(allpole::make_model(0)) engine_;
  bool was_playing_ = false;
};

Plugin* createPlugin() { return new Player(); }

END_NAMESPACE_DISTRHO
