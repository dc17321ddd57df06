// Lines in groups that fill a register. A *step* takes the next entry of each. The half-sweep and its pullback share this.
#pragma once

#include "lanes.h"

namespace jaxcomp {

constexpr Index kPanel = 48;  // steps that stay in the near caches while their products are summed

// An entry that alone fixes a direction explains all its variance, up to rounding of either sign.
template <class T>
T least_unexplained_share() {
  return std::pow(std::numeric_limits<T>::epsilon(), T(0.75));
}

template <class T>
INLINE void prefetch(const T* numbers, Index count) {
  for (Index at = 0; at < count; at += kCacheLine / sizeof(T)) __builtin_prefetch(numbers + at, 0, 2);
}

template <class T>
class Group {
 public:
  using Numbers = std::uint32_t[kLanes<T>];

  Numbers lines;  // A group that is not full repeats its last line.
  Index steps;
  const Group* next;  // whose memory is worth asking for, if any

  // In a lane whose line has ended, these are of some other entry.
  INLINE const std::uint32_t* slots(Index step) const { return opaque(table.data() + 2 * step * kLanes<T>); }
  INLINE const std::uint32_t* twins(Index step) const { return slots(step) + kLanes<T>; }
  // x, or 0 in those lanes.
  INLINE Pack<T> keep(Index step, Pack<T> x) const {
    typedef std::conditional_t<sizeof(T) == 4, std::int32_t, std::int64_t> Whole;
    Pack<Whole> ends;
    UNROLLED for (int lane = 0; lane < kLanes<T>; ++lane) ends[lane] = lengths[lane];
    return ends > Whole(step) ? x : Pack<T>{};
  }

  // Calls visit(step, whether a lane's line has an entry there).
  template <class Visit>
  INLINE void for_each_step(Range range, Visit visit) const {
    Index step = range.begin;
    for (const Index end = std::min(range.end, shortest); step < end; ++step) visit(step, AllLanes());
    for (; step < range.end; ++step) visit(step, [&](int lane) INLINED { return step < lengths[lane]; });
  }

  // In each step one line of the next group asks for as many of its slots, in arrays of `rank` numbers or of one a slot.
  template <class... Arrays>
  INLINE void ask_for_slots(Index step, Index rank, const T* rows, Arrays... arrays) const {
    if (!next || step >= next->steps) return;
    const Index slot = next->slots(step - step % kLanes<T>)[step % kLanes<T>];
    prefetch(rows + slot * rank, kLanes<T> * rank), (prefetch(arrays + slot, kLanes<T>), ...);
  }

  // Calls visit(slots) for the runs of the lines' slots that hold no entry.
  template <class Visit>
  INLINE void for_each_gap(Visit visit) const {
    for (const Range gap : gaps) visit(gap);
  }

  // Calls visit(group) for the task's lines, which it sorts by length so that few lanes stand idle. No line is split,
  // and lanes do not meet, so no result depends on the threads.
  template <class Visit>
  static INLINE void for_each(const Task& task, const Side& side, Index lines, Visit visit) {
    const Index windows = (lines + kWindow - 1) / kWindow, shares = (task.parts - 1) / (4 * windows) + 1;
    Group both[2], *group = both, *next = both + 1;
    std::vector<Line> sorted;
    for (auto [unit, end] = task.share(windows * shares); unit < end; ++unit) {
      sort(side, {lines * (unit / shares) / windows, lines * (unit / shares + 1) / windows}, sorted);
      Index first = unit % shares * kLanes<T>;
      for (bool has_next = next->take(side, sorted, first); has_next;) {
        std::swap(group, next), has_next = next->take(side, sorted, first += shares * kLanes<T>);
        group->next = has_next && side.slots * kCacheLine > 4 * kNearBytes ? next : nullptr;
        visit(*group);
      }
    }
  }

 private:
  static constexpr Index kWindow = 1024;  // lines that are sorted together

  struct Line {
    std::uint32_t number, begin, end, length;
  };

  Numbers lengths;
  Index shortest;
  std::vector<std::uint32_t> table;
  std::vector<Range> gaps;

  static INLINE Index count(const std::uint8_t* flags, Index size) {
    Index total = 0, k = 0;
    for (std::uint64_t eight; k + 8 <= size; k += 8) std::memcpy(&eight, flags + k, 8), total += eight * 0x0101010101010101 >> 56;
    for (; k < size; ++k) total += flags[k];
    return total;
  }

  // The longest first, by counting. Lengths within a few percent of each other count as equal.
  static NOINLINE void sort(const Side& side, Range window, std::vector<Line>& sorted) {
    const auto key = [](float length) INLINED {
      std::uint32_t bits;
      std::memcpy(&bits, &++length, sizeof bits);
      return (bits >> 18) - (127 << 5);
    };
    Line found[kWindow];
    std::uint16_t places[33 << 5] = {};
    Index size = 0;
    std::uint32_t longest = 0;
    side.for_each_line(window, [&](Index line, Range own) INLINED {
      const std::uint32_t length = count(side.mask + own.begin, own.end - own.begin);
      found[size++] = {std::uint32_t(line), std::uint32_t(own.begin), std::uint32_t(own.end), length};
      prefetch(side.index + own.begin, own.end - own.begin);
      ++places[key(length)], longest = std::max(longest, length);
    });
    for (Index k = key(longest), before = 0; k >= 0; --k) before += std::exchange(places[k], before);
    sorted.resize(size);
    for (Index k = 0; k < size; ++k) sorted[places[key(found[k].length)]++] = found[k];
  }

  // Tells whether there were any lines from this place on.
  NOINLINE bool take(const Side& side, const std::vector<Line>& sorted, Index place) {
    const Index size = Index(sorted.size()) - place;
    if (size <= 0) return false;
    const Line* const given = &sorted[place];
    typename Register<std::uint32_t, kLanes<T>>::Pack first, last;
    steps = 0, shortest = side.slots, gaps.clear();
    for (int lane = 0; lane < kLanes<T>; ++lane) {
      const Line& line = given[std::min<Index>(lane, size - 1)];
      lines[lane] = line.number, lengths[lane] = line.length;
      first[lane] = line.length ? line.begin : given->begin, last[lane] = first[lane] + line.length - !!line.length;
      steps = std::max<Index>(steps, line.length), shortest = std::min<Index>(shortest, line.length);
    }
    if (Index(table.size()) < 2 * (steps + 1) * kLanes<T>) table.resize(2 * (steps + 1) * kLanes<T>);
    std::uint32_t* const to = table.data();
    for (Index step = 0; step < steps; ++step, first = first < last ? first + 1 : last) {
      std::memcpy(to + 2 * step * kLanes<T>, &first, sizeof first);
    }
    // That took each line's entries to come first, as they do unless it is dense.
    for (int lane = 0; lane < kLanes<T>; ++lane) {
      const Line& line = given[std::min<Index>(lane, size - 1)];
      Index empty = line.begin + line.length;
      if (count(side.mask + empty, line.end - empty)) {
        empty = line.begin;
        for (Index slot = line.begin, step = 0; slot < line.end; ++slot) {
          if (!side.mask[slot]) continue;
          if (empty < slot) gaps.push_back({empty, slot});
          to[2 * step++ * kLanes<T> + lane] = slot, empty = slot + 1;
        }
      }
      if (empty < line.end) gaps.push_back({empty, line.end});
    }
    const Side own = side;
    for (std::uint32_t* row = to; row < to + 2 * steps * kLanes<T>; row += 2 * kLanes<T>) {
      UNROLLED for (int lane = 0; lane < kLanes<T>; ++lane) row[kLanes<T> + lane] = own.target(row[lane]);
    }
    return true;
  }
};

// The sites' precision: one number for all entries, or one in each slot.
template <class T>
struct Precision {
  const bool differs;
  const T* const values;

  Precision(const Task& task, int input, const Side& side)
      : differs(task.size<T>(input) > 1), values(task.input<T>(input, differs ? side.slots : 1)) {}
  INLINE Pack<T> in(const Rows<T>& slots) const { return differs ? slots.get(values) : Pack<T>{} + *values; }
};

// The crossing lines' messages, which lie all over memory.
template <class T>
struct Messages {
  const Index rank;
  const T *const means, *const variances;

  // Gives the variance.
  INLINE Pack<T> read(const Group<T>& group, Index step, Pack<T>* mean) const {
    Rows<T>(group.twins(step), rank).read(means, rank, mean);
    return Rows<T>(group.twins(step), 1).get(variances);
  }

  INLINE void ask_for(const Group<T>* group, Index step) const {
    if (!group || step >= group->steps) return;
    const std::uint32_t* const twins = group->twins(step);
    const T* const ends = opaque(means + rank - 1);
    UNROLLED for (int lane = 0; lane < kLanes<T>; ++lane) {
      const Index twin = twins[lane];
      prefetch(means + twin * rank, 1), prefetch(ends + twin * rank, 1), prefetch(variances + twin, 1);
    }
    for (Index at = kCacheLine / sizeof(T); at < rank - 1; at += kCacheLine / sizeof(T)) {
      UNROLLED for (int lane = 0; lane < kLanes<T>; ++lane) prefetch(opaque(means + at) + twins[lane] * rank, 1);
    }
  }
};

}  // namespace jaxcomp
