// The order that sorts positions. kernels/packing.py defines it.
#pragma once

#include <numeric>

#include "task.h"

namespace jaxcomp {

// A stable radix sort, from the lowest digit of the second input to the highest of the first.
inline void sort_positions(const Task& task) {
  constexpr int kBits = 11, kDigits = 1 << kBits;
  const Index count = task.length(0, 0);
  std::vector<std::int32_t> order(count), next(count);
  std::iota(order.begin(), order.end(), 0);
  for (const int input : {1, 0}) {
    const std::int32_t* keys = task.input<std::int32_t>(input, count);
    const auto [least, most] = std::minmax_element(keys, keys + count);
    const Index low = *least, span = *most - low;
    for (int shift = 0; span >> shift; shift += kBits) {
      const auto digit = [&](Index k) { return (keys[k] - low) >> shift & (kDigits - 1); };
      Index starts[kDigits + 1] = {};
      for (Index k = 0; k < count; ++k) ++starts[digit(k) + 1];
      std::partial_sum(starts, starts + kDigits, starts);
      for (const std::int32_t k : order) next[starts[digit(k)]++] = k;
      order.swap(next);
    }
  }
  std::copy(order.begin(), order.end(), task.output<std::int32_t>(0, count));
}

}  // namespace jaxcomp
