// Plays exported headers by a script on standard input. Allocating while it plays is a failure.
// models.hpp includes the headers, and defines with_model(name, sample_rate, function).

#include <cstdio>
#include <cstdlib>
#include <iostream>
#include <string>
#include <type_traits>

#include "models.hpp"

static bool is_playing = false;

void* operator new(std::size_t size) {
  if (is_playing) std::abort();
  return std::malloc(size);
}
void operator delete(void* memory) noexcept { std::free(memory); }
void operator delete(void* memory, std::size_t) noexcept { std::free(memory); }

template <class Player>
void follow_script(Player& player, std::FILE* input) {
  constexpr bool is_synth = std::is_same_v<Player, allpole::Instrument>;
  for (std::string word, symbol; std::cin >> word;) {
    double value = 0;
    int first = 0, second = 0;
    if (word == "turn") std::cin >> symbol;
    if (word != "reset") std::cin >> value;
    if (word == "midi") std::cin >> first >> second;
    const std::size_t frames = word == "run" ? static_cast<std::size_t>(value) : 0;
    std::vector<double> audio(2 * frames + 1);
    double* const sides[] = {audio.data(), audio.data() + frames};
    if (std::fread(audio.data(), 8, 2 * frames, input) != 2 * frames) std::abort();
    is_playing = true;
    if (word == "turn" && !player.turn(symbol.c_str(), static_cast<float>(value))) std::abort();
    if (word == "reset") player.reset();
    if constexpr (is_synth) {
      if (word == "midi") player.midi(static_cast<int>(value), first, second);
      player.process(sides, frames);
    } else {
      player.process(sides, sides, frames);
    }
    is_playing = false;
    std::fwrite(audio.data(), 8, 2 * frames, stdout);
  }
  if constexpr (!is_synth) std::cerr << player.latency();
}

int main(int, char** arguments) {
  std::FILE* input = std::fopen(arguments[3], "rb");
  const auto follow = [&](auto&& player) { follow_script(player, input); };
  with_model(arguments[1], std::atof(arguments[2]), follow);
  return std::fclose(input);
}
