// The VST3 plug-in.

#define DISTRHO_PLUGIN_TARGET_VST3

#include "player.hpp"

#include "DistrhoPluginMain.cpp"
