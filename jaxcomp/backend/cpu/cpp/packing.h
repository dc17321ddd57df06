// Puts a list of known positions in the slots of both sides, by counting. kernels/packing.py defines it.
#pragma once

#include "rows.h"

namespace jaxcomp {

struct Slots {
  Index lines, slots;
  const std::int32_t *first, *degrees;  // of each line
  std::int32_t *next, *crossing, *twin;

  // Gives each of `count` items that has a line the next slot of that line. Those writes go all over memory, so the
  // place of a later one is asked for first, and before that the line's count.
  template <class Line, class Put>
  INLINE void deal(Index count, Line line_of, const std::int32_t* beside, Put put) const {
    constexpr Index kAhead = 16;
    std::copy_n(first, lines, next);
    for (Index k = 0; k < count; ++k) {
      if (k + 2 * kAhead < count) {
        __builtin_prefetch(next + line_of(k + 2 * kAhead));
        const Index later = next[std::max<Index>(line_of(k + kAhead), 0)];
        __builtin_prefetch(crossing + later), __builtin_prefetch(beside + later);
      }
      if (const Index line = line_of(k); line >= 0) put(k, next[line]++);
    }
  }
};

// Each pass takes the entries in the order of the one before, so both sides end up sorted by their crossing lines.
// `crossing` comes filled with −1, and empty slots end with index 0.
inline void link(Index count, const std::int32_t* row, const std::int32_t* col, const bool* kept, const Slots& rows,
                 const Slots& cols, std::int32_t* source) {
  cols.deal(count, [&](Index k) { return kept[k] ? col[k] : -1; }, cols.twin, [&](Index k, Index slot) {
    cols.crossing[slot] = row[k], cols.twin[slot] = k;
  });
  Index line = 0;
  const auto owner = [&line](const Slots& side, Index slot) {
    while (slot >= side.first[line] + side.degrees[line]) ++line;
    return line;
  };
  rows.deal(cols.slots, [&](Index k) { return cols.crossing[k]; }, source, [&](Index k, Index slot) {
    rows.crossing[slot] = owner(cols, k), source[slot] = cols.twin[k];
  });
  line = 0;
  cols.deal(rows.slots, [&](Index k) { return rows.crossing[k]; }, cols.twin, [&](Index k, Index slot) {
    cols.crossing[slot] = owner(rows, k), cols.twin[slot] = k, rows.twin[k] = slot;
  });
  for (Index k = 0; k < rows.slots; ++k) rows.crossing[k] = std::max(rows.crossing[k], 0);
  for (Index k = 0; k < cols.slots; ++k) cols.crossing[k] = std::max(cols.crossing[k], 0);
}

}  // namespace jaxcomp
