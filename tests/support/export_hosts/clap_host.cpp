// A small CLAP host, which follows the same scripts as driver.cpp. "play" starts the transport,
// "turn" takes a knob's ID, and "list" prints the plug-in's ID and then a row for each knob.

#include <dlfcn.h>

#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <iostream>
#include <string>
#include <vector>

#include "clap/entry.h"
#include "clap/ext/latency.h"
#include "clap/ext/params.h"
#include "clap/plugin-factory.h"

union Event {
  clap_event_header_t header;
  clap_event_midi_t midi;
  clap_event_param_value_t turn;
};

static std::vector<Event> events;

static void check(bool is_true) {
  if (!is_true) std::abort();
}

static void list(const clap_plugin_t* plugin) {
  const auto* knobs =
      static_cast<const clap_plugin_params_t*>(plugin->get_extension(plugin, CLAP_EXT_PARAMS));
  std::puts(plugin->desc->id);
  for (uint32_t index = 0; index < knobs->count(plugin); ++index) {
    clap_param_info_t knob{};
    check(knobs->get_info(plugin, index, &knob));
    std::printf("%u\t%s\t%s\t%.9g\t%.9g\t%.9g\n", knob.id, knob.module, knob.name, knob.min_value,
                knob.max_value, knob.default_value);
  }
}

int main(int, char** arguments) {
  static const auto ignore = [](const clap_host_t*) {};
  static const clap_host_latency_t latency{ignore};
  const auto extension = [](const clap_host_t*, const char* id) -> const void* {
    return std::strcmp(id, CLAP_EXT_LATENCY) == 0 ? &latency : nullptr;
  };
  const clap_host_t host{CLAP_VERSION, nullptr, "test", "", "", "1",
                         extension, ignore, ignore, ignore};
  void* library = dlopen(arguments[1], RTLD_NOW);
  check(library);
  const auto* entry = static_cast<const clap_plugin_entry_t*>(dlsym(library, "clap_entry"));
  check(entry && entry->init(arguments[1]));
  const auto* factory =
      static_cast<const clap_plugin_factory_t*>(entry->get_factory(CLAP_PLUGIN_FACTORY_ID));
  const char* id = factory->get_plugin_descriptor(factory, 0)->id;
  const clap_plugin_t* plugin = factory->create_plugin(factory, &host, id);
  check(plugin && plugin->init(plugin));
  check(plugin->activate(plugin, std::atof(arguments[2]), 1, 1 << 16));
  check(plugin->start_processing(plugin));
  const auto* delay =
      static_cast<const clap_plugin_latency_t*>(plugin->get_extension(plugin, CLAP_EXT_LATENCY));

  const clap_input_events_t incoming{
      nullptr, [](const clap_input_events_t*) { return static_cast<uint32_t>(events.size()); },
      [](const clap_input_events_t*, uint32_t index) -> const clap_event_header_t* {
        return &events[index].header;
      }};
  const clap_output_events_t outgoing{nullptr, [](auto*, auto*) { return true; }};
  clap_event_transport_t transport{};
  std::FILE* input = std::fopen(arguments[3], "rb");
  for (std::string word; std::cin >> word;) {
    if (word == "reset") plugin->reset(plugin);
    if (word == "play") transport.flags = CLAP_TRANSPORT_IS_PLAYING;
    if (int status, key, velocity; word == "midi" && std::cin >> status >> key >> velocity) {
      events.emplace_back().midi = {{sizeof(clap_event_midi_t), 0, 0, CLAP_EVENT_MIDI, 0},
                                    0, {uint8_t(status), uint8_t(key), uint8_t(velocity)}};
    }
    if (double knob, value; word == "turn" && std::cin >> knob >> value) {
      events.emplace_back().turn = {
          {sizeof(clap_event_param_value_t), 0, 0, CLAP_EVENT_PARAM_VALUE, 0},
          clap_id(knob), nullptr, -1, -1, -1, -1, value};
    }
    if (word == "list") list(plugin);
    if (uint32_t frames; word == "run" && std::cin >> frames) {
      std::vector<double> wide(2 * frames);
      check(std::fread(wide.data(), 8, wide.size(), input) == wide.size());
      std::vector<float> audio(wide.begin(), wide.end());
      float* sides[] = {audio.data(), audio.data() + frames};
      clap_audio_buffer_t buffer{sides, nullptr, 2, 0, 0};
      const uint32_t inputs = delay != nullptr;
      const clap_process_t block{0, frames, &transport, &buffer, &buffer, inputs, 1,
                                 &incoming, &outgoing};
      check(plugin->process(plugin, &block) != CLAP_PROCESS_ERROR);
      events.clear();
      wide.assign(audio.begin(), audio.end());
      std::fwrite(wide.data(), 8, wide.size(), stdout);
    }
  }
  if (delay) std::cerr << delay->get(plugin);
  plugin->stop_processing(plugin);
  plugin->deactivate(plugin);
  plugin->destroy(plugin);
  entry->deinit();
}
