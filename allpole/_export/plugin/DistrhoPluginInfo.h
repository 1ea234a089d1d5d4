// What DPF needs to know before it compiles. Export writes identity.h.

#pragma once

#include "identity.h"

#define DISTRHO_PLUGIN_BRAND "allpole"
#define DISTRHO_PLUGIN_HAS_UI 0
#define DISTRHO_PLUGIN_IS_RT_SAFE 1
#define DISTRHO_PLUGIN_NUM_OUTPUTS 2

#if DISTRHO_PLUGIN_IS_SYNTH
#define DISTRHO_PLUGIN_NUM_INPUTS 0
#define DISTRHO_PLUGIN_WANT_TIMEPOS 1
#else
#define DISTRHO_PLUGIN_NUM_INPUTS 2
#define DISTRHO_PLUGIN_WANT_LATENCY 1
#endif
