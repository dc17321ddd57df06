// Long sums, in one order whatever the threads. linalg/thin.py defines each.
#pragma once

#include <utility>

#include "task.h"

namespace jaxcomp {

constexpr Index kBatch = 2048;  // terms that are summed apart, so that rounding errors do not pile up

template <class T>
NOINLINE T dot(const T* first, const T* second, Index size) {
  using R = Register<T, kWidest<T>>;
  constexpr Index kRun = 4 * kWidest<T>;
  double total = 0;
  Index k = 0;
  while (k + kRun <= size) {
    typename R::Pack sums[4] = {};
    for (const Index end = std::min(k + kBatch, size); k + kRun <= end; k += kRun) {
      UNROLLED for (int p = 0; p < 4; ++p) sums[p] += R::load(first + k + p * kWidest<T>) * R::load(second + k + p * kWidest<T>);
    }
    total += R::total((sums[0] + sums[1]) + (sums[2] + sums[3]));
  }
  for (; k < size; ++k) total += first[k] * second[k];
  return total;
}

// The sum of the product of any number of arrays of one size.
template <class T>
void dot(const Task& task) {
  const Index size = task.size<T>(0), count = task.inputs.size();
  double total = 0;
  T product[kBatch];
  for (Index first = 0; first < size; first += kBatch) {
    const Index length = std::min(kBatch, size - first);
    if (count == 1 && first == 0) std::fill_n(product, length, 1);
    const T* leading = count == 1 ? product : task.input<T>(0, size) + first;
    for (Index number = 1; number < count - 1; ++number, leading = product) {
      const T* factor = task.input<T>(number, size) + first;
      for (Index k = 0; k < length; ++k) product[k] = leading[k] * factor[k];
    }
    total += dot(leading, task.input<T>(count - 1, size) + first, length);
  }
  *task.output<T>(0, 1) = total;
}

// The sum of each line's entries. kernels/chunked.py defines it.
template <class T>
void line_sums(const Task& task) {
  const Side side(task, 1);
  const Index lines = task.output_length(0, 0);
  const T* values = task.input<T>(3, side.slots);
  T* sums = task.output<T>(0, lines);
  side.for_each_line(task, lines, [&](Index line, Range slots) INLINED {
    double sum = 0;
    for (Index slot = slots.begin; slot < slots.end; ++slot) sum += side.mask[slot] ? values[slot] : 0;
    sums[line] = sum;
  });
}

// The sum over the first axis, with a weight for each term if any are given.
template <class T>
void total(const Task& task) {
  using R = Register<T, kLanes<T>>;
  const Index count = task.length(0, 0), size = task.size<T>(0) / count;
  const T* terms = task.input<T>(0, count * size);
  const T* const weights = task.inputs.size() > 1 ? task.input<T>(1, count) : nullptr;
  T* result = task.output<T>(0, size);

  // One pass straight through memory. Short terms without weights are taken several at a time, to fill the registers.
  const Index run = weights ? size : size * (1 + 8 * kLanes<T> / size);
  std::fill_n(result, size, 0);
  Scratch<T> partial(1, run);
  for (Index first = 0, number = 0; first < count * size; first += run, ++number) {
    const Index length = std::min(run, count * size - first);
    const T* const from = terms + first;
    T* const to = partial.data;
    const T weight = weights ? weights[number] : 1;
    Index k = 0;
    for (; k + kLanes<T> <= length; k += kLanes<T>) R::store(to + k, R::load(to + k) + weight * R::load(from + k));
    for (; k < length; ++k) to[k] += weight * from[k];
    if (first + length < count * size && (number + 1) % 128) continue;
    for (k = 0; k < run; k += size) {
      for (Index j = 0; j < size; ++j) result[j] += std::exchange(to[k + j], 0);
    }
  }
}

}  // namespace jaxcomp
