// Native functions that show what threads.py and vectors.h do.
#include <sched.h>
#include <time.h>
#include <unistd.h>

#include "threads.h"
#include "vectors.h"

// A wait that would never end gives up instead, so that its test fails.
static bool patient(time_t start) {
  sched_yield();
  return time(nullptr) < start + 30;
}

static void add(Tasks& tasks, double* totals, double amount) {
  for (int64_t task; tasks.take(task);) totals[task] += amount;
}
EXPORT_TASKS(add)

// The first `threads` tasks wait for each other. Each task notes the scratch of its thread.
static void meet(Tasks& tasks, int64_t* arrived, int64_t threads, intptr_t* scratches, int64_t bytes) {
  char* scratch = tasks.scratch<char>();
  __builtin_memset(scratch, 1, bytes);
  for (int64_t task; tasks.take(task);) {
    __atomic_fetch_add(arrived, 1, __ATOMIC_SEQ_CST);
    for (const time_t start = time(nullptr); __atomic_load_n(arrived, __ATOMIC_SEQ_CST) < threads && patient(start);) {}
    scratches[task] = intptr_t(scratch);
  }
}
EXPORT_TASKS(meet)

// Task 0 lasts until all others are done, and then notes how many are.
static void straggle(Tasks& tasks, int64_t* done, int64_t others) {
  for (int64_t task; tasks.take(task);) {
    if (task > 0) {
      __atomic_fetch_add(done, 1, __ATOMIC_SEQ_CST);
      continue;
    }
    for (const time_t start = time(nullptr); __atomic_load_n(done, __ATOMIC_SEQ_CST) < others && patient(start);) {}
    usleep(20000);
    done[1] = __atomic_load_n(done, __ATOMIC_SEQ_CST);
  }
}
EXPORT_TASKS(straggle)

// A task's state is 1 while it runs, and becomes 2 a while after it was told to stop.
static void endless(Tasks& tasks, volatile int64_t* states) {
  for (int64_t task; tasks.take(task);) {
    states[task] = 1;
    for (const time_t start = time(nullptr); !tasks.stopped() && patient(start);) {}
    usleep(100000);
    states[task] = tasks.stopped() ? 2 : 3;
  }
}
EXPORT_TASKS(endless)

// out = the root of x where 0 < x <= 4, and -0 elsewhere. `wide` is x as doubles.
static void roots(Tasks&, const T* x, T* out, double* wide, int64_t count, bool* negative) {
  for (int64_t i = 0; i < count; i += LANES) {
    const int64_t lanes = count - i < LANES ? count - i : LANES;
    const V value = load(x + i, lanes);
    store(out + i, select((value > 0) & !(value > 4), square_root(value), splat(-0.0)), lanes);
    store(wide + i, convert<double>(value), lanes);
    *negative |= any(value < 0);
  }
}
EXPORT_TASKS(roots)
