// The LV2 plug-in. DPF refuses a host that offers no options or URID map, as lv2apply does not.
// So its entry point is wrapped, to supply them.

#define DISTRHO_PLUGIN_TARGET_LV2

#include <string>

#include "player.hpp"
#include "src/lv2/lv2.h"

#pragma push_macro("DISTRHO_PLUGIN_EXPORT")
#undef DISTRHO_PLUGIN_EXPORT
#define DISTRHO_PLUGIN_EXPORT [[maybe_unused]] static
#define lv2_descriptor dpf_descriptor
#include "DistrhoPluginMain.cpp"
#undef lv2_descriptor
#pragma pop_macro("DISTRHO_PLUGIN_EXPORT")

namespace {

// A host without a map sends no events, so these numbers only need to differ from each other.
LV2_URID hash_uri(LV2_URID_Map_Handle, const char* uri) {
  return static_cast<LV2_URID>(std::hash<std::string>()(uri)) | 1;
}

LV2_Handle instantiate(const LV2_Descriptor* descriptor, double sample_rate, const char* bundle,
                       const LV2_Feature* const* offered) {
  static LV2_URID_Map own_map{nullptr, hash_uri};
  LV2_Feature map{LV2_URID__map, &own_map};
  for (; offered != nullptr && *offered != nullptr; ++offered) {
    if (std::strcmp((*offered)->URI, LV2_URID__map) == 0) map = **offered;
  }
  // The engine takes blocks of any length, so the host's own options do not matter.
  const auto* urids = static_cast<const LV2_URID_Map*>(map.data);
  const int32_t any_length = 8192;
  LV2_Options_Option values[2] = {};
  values[0].key = urids->map(urids->handle, LV2_BUF_SIZE__maxBlockLength);
  values[0].type = urids->map(urids->handle, LV2_ATOM__Int);
  values[0].size = sizeof any_length;
  values[0].value = &any_length;
  const LV2_Feature options{LV2_OPTIONS__options, values};
  const LV2_Feature* const features[] = {&map, &options, nullptr};
  return dpf_descriptor(0)->instantiate(descriptor, sample_rate, bundle, features);
}

}  // namespace

DISTRHO_PLUGIN_EXPORT const LV2_Descriptor* lv2_descriptor(uint32_t index) {
  static const LV2_Descriptor descriptor = [] {
    LV2_Descriptor wrapped = *dpf_descriptor(0);
    wrapped.instantiate = instantiate;
    return wrapped;
  }();
  return index == 0 ? &descriptor : nullptr;
}
