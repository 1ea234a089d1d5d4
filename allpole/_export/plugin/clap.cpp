// The CLAP plug-in. DPF 1.6 ignores a host's reset, so its entry point is wrapped to pass that on.

#define DISTRHO_PLUGIN_TARGET_CLAP

#include "player.hpp"
#include "src/clap/entry.h"

#pragma push_macro("DISTRHO_PLUGIN_EXPORT")
#undef DISTRHO_PLUGIN_EXPORT
#define DISTRHO_PLUGIN_EXPORT static
#define clap_entry dpf_entry
#include "DistrhoPluginMain.cpp"
#undef clap_entry
#pragma pop_macro("DISTRHO_PLUGIN_EXPORT")

namespace {

// DPF's functions find their own data through a copy of its table as well.
struct Instance : clap_plugin_t {
  const clap_plugin_t* original;
  DISTRHO_NAMESPACE::Player* player;
};

const clap_plugin_factory_t* dpf_factory() {
  return static_cast<const clap_plugin_factory_t*>(dpf_entry.get_factory(CLAP_PLUGIN_FACTORY_ID));
}

void CLAP_ABI reset(const clap_plugin_t* plugin) {
  static_cast<const Instance*>(plugin)->player->activate();
}

void CLAP_ABI destroy(const clap_plugin_t* plugin) {
  const auto* instance = static_cast<const Instance*>(plugin);
  instance->original->destroy(instance->original);
  delete instance;
}

const clap_plugin_t* CLAP_ABI create(const clap_plugin_factory_t*, const clap_host_t* host,
                                     const char* id) {
  const clap_plugin_t* original = dpf_factory()->create_plugin(dpf_factory(), host, id);
  if (original == nullptr) return nullptr;
  auto* instance = new Instance{*original, original, DISTRHO_NAMESPACE::Player::newest};
  instance->reset = reset;
  instance->destroy = destroy;
  return instance;
}

const void* CLAP_ABI get_factory(const char* id) {
  static const clap_plugin_factory_t factory{dpf_factory()->get_plugin_count,
                                             dpf_factory()->get_plugin_descriptor, create};
  return std::strcmp(id, CLAP_PLUGIN_FACTORY_ID) == 0 ? &factory : nullptr;
}

}  // namespace

DISTRHO_PLUGIN_EXPORT const clap_plugin_entry_t clap_entry{dpf_entry.clap_version, dpf_entry.init,
                                                           dpf_entry.deinit, get_factory};
