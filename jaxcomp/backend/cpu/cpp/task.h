// What a kernel sees: the arrays of one member of a batch, and its share of the work.
#pragma once

#include <stdexcept>
#include <type_traits>
#include <vector>

#include "rows.h"

namespace jaxcomp {

[[noreturn]] NOINLINE inline void refuse(const char* reason) { throw std::invalid_argument(reason); }

// Under `vmap` every array has the batch's axes in front, each of the batch's length or of length 1.
struct Array {
  char* data;
  const Index* shape;
  Index axes;
  Index bytes;  // of one member
};

struct Range {
  Index begin, end;
};

struct Task {
  const std::vector<Array>&inputs, &outputs;
  Index batch_axes, member, part, parts;

  Index length(int input, int axis) const { return length(inputs, input, axis); }
  Index output_length(int output, int axis) const { return length(outputs, output, axis); }
  template <class T>
  Index size(int input) const { return inputs.at(input).bytes / sizeof(T); }
  Range share(Index count) const { return {count * part / parts, count * (part + 1) / parts}; }

  // Kernels state the size that they will use, so that no array is trusted to have it.
  template <class T>
  const T* input(int number, Index size) const {
    return reinterpret_cast<const T*>(find(inputs, number, size * sizeof(T)));
  }
  template <class T>
  T* output(int number, Index size) const {
    return reinterpret_cast<T*>(find(outputs, number, size * sizeof(T)));
  }

  char* of_member(const Array& array) const {
    Index offset = 0, stride = array.bytes, rest = member;
    for (Index axis = batch_axes - 1; axis >= 0; --axis) {
      const Index length = outputs[0].shape[axis];
      offset += rest % length % array.shape[axis] * stride;
      stride *= array.shape[axis], rest /= length;
    }
    return array.data + offset;
  }

 private:
  NOINLINE Index length(const std::vector<Array>& arrays, int number, int axis) const {
    if (batch_axes + axis >= arrays.at(number).axes) refuse("an array has too few axes");
    return arrays[number].shape[batch_axes + axis];
  }
  NOINLINE char* find(const std::vector<Array>& arrays, int number, Index bytes) const {
    if (arrays.at(number).bytes != bytes) refuse("the shapes of the arrays do not fit together");
    return of_member(arrays[number]);
  }
};

// The first three inputs of a kernel on the entries: see `ChunkedSide` in kernels/chunked.py.
struct Side {
  static constexpr Index kLookAhead = 16;  // slots: about as many as pass during a read from memory

  const Index chunks, width, slots, targets;
  const std::uint8_t* const mask;
  const std::int32_t *const line, *const index;

  // Each slot's index points to one of `targets` things: a crossing line, or a slot of the other side.
  INLINE Side(const Task& task, Index targets)
      : chunks(task.length(0, 0)), width(task.length(0, 1)), slots(chunks * width), targets(targets),
        mask(task.input<std::uint8_t>(0, slots)), line(task.input<std::int32_t>(1, chunks)),
        index(task.input<std::int32_t>(2, slots)) {
    if (slots == 0 || targets == 0) refuse("an array is empty");
    if (std::max(slots, targets) > INT32_MAX) refuse("there are more slots than can be numbered");
  }

  // Traced indices cannot be checked beforehand, so each is clamped.
  INLINE Index target(Index slot) const { return std::min<std::uint32_t>(index[slot], targets - 1); }

  // Calls visit(line, its slots) for the task's lines. No line is split, so no sum depends on the threads.
  template <class Visit>
  INLINE void for_each_line(const Task& task, Index lines, Visit visit) const {
    for_each_line(share(task, lines, line, chunks), visit);
  }
  template <class Visit>
  INLINE void for_each_line(Range lines, Visit visit) const {
    const auto [first, last] = lines;
    Index chunk = first == 0 ? 0 : std::lower_bound(line, line + chunks, first) - line;
    for (Index own = first; own < last; ++own) {
      const Index begin = chunk;
      while (chunk < chunks && line[chunk] == own) ++chunk;
      visit(own, Range{begin * width, chunk * width});
    }
  }

  // Calls full(first slot, count) for the entries, four at a time where it can, and empty(slot) for the other slots.
  template <class Full, class Empty>
  INLINE void for_each_run(Range own, Full full, Empty empty) const {
    for (Index slot = own.begin; slot < own.end;) {
      if (slot + 4 <= own.end && std::memcmp(mask + slot, "\1\1\1\1", 4) == 0) {
        full(slot, std::integral_constant<int, 4>());
        slot += 4;
      } else if (slot + 4 <= own.end && std::memcmp(mask + slot, "\0\0\0\0", 4) == 0) {
        UNROLLED for (int k = 0; k < 4; ++k) empty(slot++);
      } else {
        for (const Index end = std::min(slot + 4, own.end); slot < end; ++slot) {
          mask[slot] ? full(slot, std::integral_constant<int, 1>()) : empty(slot);
        }
      }
    }
  }

 private:
  static NOINLINE Range share(const Task& task, Index lines, const std::int32_t* line, Index chunks) {
    auto first_line = [&](Index part) {
      return part == 0 ? 0 : part == task.parts ? lines : std::clamp<Index>(line[chunks * part / task.parts], 0, lines);
    };
    return {first_line(task.part), first_line(task.part + 1)};
  }
};

}  // namespace jaxcomp
