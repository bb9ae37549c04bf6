// The task queue for threads.py. Every thread calls the same function, which takes tasks until none is left:
//
//   static void work(Tasks& tasks, double* out, int64_t steps) {
//     for (int64_t task; tasks.take(task);)
//       for (int64_t step = 0; step < steps && !tasks.stopped(); ++step) ...
//   }
//   EXPORT_TASKS(work)
#pragma once
#include <stdint.h>

#ifdef _WIN32
#define EXPORTED extern "C" __declspec(dllexport)
#else
#define EXPORTED extern "C" __attribute__((visibility("default")))
#endif

// Its fields are those of `_Tasks` in threads.py.
class Tasks {
 public:
  bool take(int64_t& task) {
    task = __atomic_fetch_add(&next, 1, __ATOMIC_RELAXED);
    return task < count && !stopped();
  }

  // Whether the caller was interrupted and will discard the results. It costs one load, so long tasks should poll it.
  bool stopped() const { return __atomic_load_n(&stop, __ATOMIC_RELAXED); }

  // This thread's own memory, aligned to 64 bytes and not cleared. Call it once, before the first task.
  template <typename Element>
  Element* scratch() {
    return reinterpret_cast<Element*>(memory + bytes_each * __atomic_fetch_add(&claimed, 1, __ATOMIC_RELAXED));
  }

  // Whether this thread should work. OpenMP starts all of its threads, however few tasks there are.
  bool join() { return __atomic_fetch_sub(&seats, 1, __ATOMIC_RELAXED) > 0; }

 private:
  int64_t count, stop, seats;
  char* memory;
  int64_t bytes_each, claimed;
  int64_t padding[8];  // keeps `next`, which is written, out of the cache line of `stop`, which is polled
  int64_t next;
};

template <typename Argument>
static Argument next_word(const int64_t*& words) {
  Argument argument;
  static_assert(sizeof argument == sizeof *words);
  __builtin_memcpy(&argument, words++, sizeof argument);
  return argument;
}

// `words` holds the address of the tasks, and then the arguments. Brace initialisation evaluates them in order.
template <typename... Arguments>
static void call_with(void (*function)(Tasks&, Arguments...), const int64_t* words) {
  struct Call {
    Call(decltype(function) function, Tasks* tasks, Arguments... arguments) {
      if (tasks->join()) function(*tasks, arguments...);
    }
  };
  Call{function, next_word<Tasks*>(words), next_word<Arguments>(words)...};
}

// Exports NAME as a function of one pointer, which is the signature that OpenMP can call.
#define EXPORT_TASKS(NAME) \
  EXPORTED void NAME(const int64_t* words) { call_with(NAME, words); }
