// Runs a CUDA grid on one CPU thread. Each CUDA thread is a coroutine that runs alone from one
// barrier to the next, in rising or falling order, so a missing barrier gives wrong numbers in one
// order or the other, every time.
#include <ucontext.h>

#include "cuda_on_cpu.h"

Dimension threadIdx, blockIdx, gridDim;

namespace {

constexpr unsigned kMaxThreads = 256;
constexpr int kFinished = -1;

// The compiler's own jumps, because swapcontext makes a system call at each switch.
using Context = void* [5];

struct Thread {
  Context context;
  bool started;
  int place;
  alignas(64) char stack[1 << 16];
} threads[kMaxThreads];

Context scheduler;
void (*body)(void**);
void** body_arguments;
bool votes, outcome;

[[gnu::noipa]] void jump(Context to) { __builtin_longjmp(to, 1); }

[[gnu::noipa]] void switch_context(Context from, Context to) {
  if (!__builtin_setjmp(from)) jump(to);
}

void serve() {
  for (;;) {
    body(body_arguments);
    barrier(kFinished, false);
  }
}

[[gnu::noipa]] void enter(Thread& thread) {
  static ucontext_t context;
  getcontext(&context);
  context.uc_stack = {thread.stack, 0, sizeof thread.stack};
  makecontext(&context, serve, 0);
  thread.started = true;
  setcontext(&context);
}

[[gnu::noipa]] void resume(Thread& thread) {
  if (thread.started) {
    switch_context(scheduler, thread.context);
  } else if (!__builtin_setjmp(scheduler)) {
    enter(thread);
  }
}

bool run_block(unsigned count, bool backwards) {
  do {
    votes = false;
    for (unsigned i = 0; i < count; ++i) {
      threadIdx.x = backwards ? count - 1 - i : i;
      resume(threads[threadIdx.x]);
    }
    outcome = votes;
    for (unsigned i = 1; i < count; ++i) {
      if (threads[i].place != threads[0].place) return false;
    }
  } while (threads[0].place != kFinished);
  return true;
}

}  // namespace

bool barrier(int place, bool vote) {
  Thread& thread = threads[threadIdx.x];
  thread.place = place;
  votes |= vote;
  switch_context(thread.context, scheduler);
  return outcome;
}

bool run_grid(void (*thread)(void**), void** arguments, unsigned blocks, unsigned count,
              bool backwards) {
  body = thread;
  body_arguments = arguments;
  gridDim.x = blocks;
  for (unsigned i = 0; i < blocks; ++i) {
    blockIdx.x = backwards ? blocks - 1 - i : i;
    if (!run_block(count, backwards)) {
      for (Thread& stuck : threads) stuck.started = false;
      return false;
    }
  }
  return true;
}
