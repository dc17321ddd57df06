// Picks a kernel's code for the rank, and spreads it over the threads.
#pragma once

#include <atomic>
#include <functional>
#include <numeric>
#include <string>
#include <string_view>
#include <thread>

#ifdef __linux__
#include <sys/mman.h>
#endif

#include "blocks.h"
#include "cavity.h"
#include "cavity_pullback.h"
#include "sorting.h"

namespace jaxcomp {

constexpr Index kWorkPerTask = 60'000;  // multiply-adds: less would not repay waking a thread
constexpr Index kTasksPerThread = 8;    // so that a late thread, or a long line, holds little up

template <class S>
NOINLINE void run_in(std::string_view kernel, const Task& task, const S space) {
  if (kernel == "sample") return sample(task, space);
  if (kernel == "times") return times(task, space);
  if (kernel == "tangent_times") return tangent_times(task, space);
  if (kernel == "grams") return grams(task, space);
  if (kernel == "spread") return spread(task, space);
  if (kernel == "apply_blocks") return apply_blocks(task, space);
  if (kernel == "times_square") return times_square(task, space);
  if (kernel == "partial_inners") return partial_inners(task, space);
  refuse("the library is older than the Python code: install jaxcomp again");
}

template <class T>
void run(std::string_view kernel, const Task& task, Index rank) {
  if (kernel == "dot") return dot<T>(task);
  if (kernel == "total") return total<T>(task);
  if (kernel == "transpose") return transpose<T>(task);
  if (kernel == "sort_positions") return sort_positions(task);
  if (kernel == "qr") return qr<T>(task);
  if (kernel == "line_sums") return line_sums<T>(task);
  if (kernel == "svd") return svd<T>(task);
  if (kernel == "balance") return balance<T>(task);

  if (rank < 1 || rank > kMaxRank) refuse("the rank is out of range");
  if (kernel == "invert_blocks") return invert_blocks<T>(task, rank);
  if (kernel == "half_sweep") return HalfSweep<T>(task, rank).run();
  if (kernel == "pull_half_sweep") return HalfSweepPullback<T>(task, rank).run();

  // Rows of up to three registers stay in registers. Each further size would add to the time of an install.
  constexpr int kFour = std::min(4, kLanes<T>), kEight = std::min(8, kLanes<T>);
  if (rank == 1) return run_in(kernel, task, Space<T, 1, 1>(rank));
  if (rank <= 4) return run_in(kernel, task, Space<T, 2, 2>(rank));
  if (rank <= 2 * kFour) return run_in(kernel, task, Space<T, kFour, 2>(rank));
  if (rank <= 2 * kEight) return run_in(kernel, task, Space<T, kEight, 2>(rank));
  if (rank <= 2 * kLanes<T>) return run_in(kernel, task, Space<T, kLanes<T>, 2>(rank));
  if (rank <= 3 * kLanes<T>) return run_in(kernel, task, Space<T, kLanes<T>, 3>(rank));
  run_in(kernel, task, Space<T, kLanes<T>, 0>(rank));
}

struct Threads {
  Index count;
  std::function<void(std::function<void()>)> schedule;

  // Runs work(0) to work(tasks − 1), and throws the first error. The caller works too, and waits only for tasks
  // that have begun, so a pool whose threads are all in here cannot deadlock.
  void share(Index threads, Index tasks, const std::function<void(Index)>& work) const {
    struct Progress {
      std::atomic<Index> taken{0}, done{0};
      std::atomic<bool> has_failed{false};
      std::string error;
    };
    const auto progress = std::make_shared<Progress>();  // a helper may wake after the call has returned
    const auto drain = [progress, tasks, work = &work] {
      for (Index number; (number = progress->taken++) < tasks; ++progress->done) {
        try {
          (*work)(number);
        } catch (const std::exception& error) {
          if (!progress->has_failed.exchange(true)) progress->error = error.what();
        }
      }
    };
    for (Index helper = 1; helper < std::min(threads, tasks); ++helper) schedule(drain);
    drain();
    while (progress->done < tasks) std::this_thread::yield();
    if (progress->has_failed) refuse(progress->error.c_str());
  }
};

// One use of a kernel: see `Kernel` in backend/kernel.py.
struct Call {
  std::string_view kernel;
  Index rank, work, batch_axes;
  bool splits, is_double;
  std::vector<Array> inputs, outputs;

  Index members() const {
    return std::accumulate(outputs.at(0).shape, outputs[0].shape + batch_axes, Index(1), std::multiplies<>());
  }

  void run(const Threads& pool) const {
    const Index count = members(), threads = std::clamp<Index>(count * work / kWorkPerTask, 1, pool.count);
    const Index parts = threads == 1 || !splits ? 1 : std::clamp<Index>(work / kWorkPerTask, 1, kTasksPerThread * threads);
    const auto one = [&](Index member, Index part) {
      const Task task{inputs, outputs, batch_axes, member, part, parts};
      is_double ? jaxcomp::run<double>(kernel, task, rank) : jaxcomp::run<float>(kernel, task, rank);
    };
    if (threads > 1) return pool.share(threads, count * parts, [&](Index number) { one(number / parts, number % parts); });
    for (Index member = 0; member < count; ++member) one(member, 0);
  }
};

// Small pages cost a fault each when first written, and a miss of the address cache for each scattered read.
inline void ask_for_huge_pages([[maybe_unused]] void* data, [[maybe_unused]] Index bytes) {
#ifdef MADV_HUGEPAGE
  constexpr std::uintptr_t kPage = 2 << 20;
  const auto begin = reinterpret_cast<std::uintptr_t>(data);
  const auto first = (begin + kPage - 1) / kPage * kPage, last = (begin + bytes) / kPage * kPage;
  if (first < last) madvise(reinterpret_cast<void*>(first), last - first, MADV_HUGEPAGE);
#endif
}

}  // namespace jaxcomp
