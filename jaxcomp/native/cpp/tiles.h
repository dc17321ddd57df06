// The entries of some lines, lined up in tiles that each fill a register. The half-sweep and its pullback share this.
#pragma once

#include <optional>

#include "lanes.h"
#include "product.h"

namespace jaxcomp {

constexpr Index kPanel = 24;  // tiles that stay in the near caches while their products are summed

// The slots of one tile. A line's last tile is filled up by repeating its last entry.
template <class T>
struct Tile {
  const Index* slots;
  const bool is_run = slots[kLanes<T> - 1] == slots[0] + kLanes<T> - 1 && slots[kLanes<T> - 1] != slots[kLanes<T> - 2];

  INLINE Pack<T> read(const T* values) const {
    return is_run ? Wide<T>::load(values + slots[0]) : Rows<T>({values, 1}, slots)[0];
  }
  INLINE void write(T* values, Pack<T> x) const {
    is_run ? Wide<T>::store(values + slots[0], x) : Rows<T>({values, 1}, slots).set(0, x);
  }
};

// The sites' precision: one number for all entries, or one in each slot.
template <class T>
struct Precision {
  const bool differs;
  const T* const values;

  Precision(const Task& task, int input, const Side& side)
      : differs(task.size<T>(input) > 1), values(task.input<T>(input, differs ? side.slots : 1)) {}
  INLINE Pack<T> in(Tile<T> tile) const { return differs ? tile.read(values) : Pack<T>{} + *values; }
};

template <class T>
class Tiles {
 public:
  // Each entry has `rows` numbers of working memory.
  Tiles(const Side& side, Index rows) : side(side), rows(rows) {}

  // Forgets all entries, and makes room for those of some lines.
  void clear(Index most_slots, Index lines) {
    const Index most = most_slots + (lines + kSpare) * kLanes<T>;
    if (most > Index(slots.size())) {
      slots.resize(2 * most), targets.resize(2 * most);
      memory.emplace(rows + kSpare, 2 * most), counts.resize(2 * most);
    }
    used = 0;
  }

  // Adds the entries in a line's slots, calls empty(slot) for the others, and gives the range of their tiles.
  template <class Empty>
  INLINE Range add(Range own, Empty empty) {
    const Index begin = used;
    Index end = begin, *const to = slots.data(), *const crossing = targets.data();
    const auto full = [&](Index slot, auto count) INLINED {
      UNROLLED for (int k = 0; k < count.value; ++k) to[end + k] = slot + k, crossing[end + k] = side.target(slot + k);
      end += count.value;
    };
    side.for_each_run(own, full, empty);
    used = (end + kLanes<T> - 1) / kLanes<T> * kLanes<T>;
    std::fill(counts.data() + begin, counts.data() + end, 1);
    for (Index k = end; k < used; ++k) to[k] = to[end - 1], crossing[k] = crossing[end - 1], counts[k] = 0;
    return {begin / kLanes<T>, used / kLanes<T>};
  }

  INLINE Tile<T> operator[](Index tile) const { return {slots.data() + tile * kLanes<T>}; }
  INLINE const Index* twins(Index tile) const { return targets.data() + tile * kLanes<T>; }
  // 1 for an entry, and 0 for its repeats.
  INLINE Pack<T> count(Index tile) const { return Wide<T>::load(counts.data() + tile * kLanes<T>); }
  INLINE Matrix<T> numbers(Index row) const { return memory->from(row); }

 private:
  const Side& side;
  const Index rows;
  std::vector<Index> slots, targets;
  std::vector<T> counts;
  std::optional<Scratch<T>> memory;
  Index used = 0;
};

template <class T>
INLINE void prefetch(Matrix<T> matrix, Index row) {
  for (Index at = 0; at < matrix.stride - 1; at += kCacheLine / sizeof(T)) __builtin_prefetch(matrix[row] + at);
  __builtin_prefetch(matrix[row + 1] - 1);
}

// The crossing lines' messages lie all over memory. They are asked for while earlier entries are being worked on.
template <class T>
class Messages {
 public:
  const Matrix<T> mean, variance;

  Messages(const Task& task, int input, Index rank, const Side& side)
      : mean(task.input<T>(input, side.targets * rank), rank), variance(task.input<T>(input + 1, side.targets), 1),
        index(side.index), end(side.targets * rank * Index(sizeof(T)) > kNearBytes ? side.slots : 0) {}

  // Asking further ahead is slower: the addresses' translations are then lost before the messages are read.
  INLINE void ask_after(Tile<T> tile) {
    Index slot = std::max(asked, tile.slots[0]);
    for (const Index last = std::min({slot + 2 * kLanes<T>, tile.slots[0] + kLanes<T> + 2 * Side::kLookAhead, end}); slot < last; ++slot) {
      prefetch(mean, index[slot]), __builtin_prefetch(variance[index[slot]]);
    }
    asked = slot;
  }

 private:
  const std::int32_t* const index;
  const Index end;
  Index asked = 0;  // the first slot that has not been
};

// An entry that alone fixes a direction explains all its variance, up to rounding of either sign.
template <class T>
T least_unexplained_share() {
  return std::pow(std::numeric_limits<T>::epsilon(), T(0.75));
}

// out += left rightᵀ, over some tiles. `out` is `rows` × `cols`, and must have spare ones.
template <class T>
NOINLINE void add_inners(Matrix<T> out, Index rows, Index cols, Matrix<T> left, Matrix<T> right, Index tiles, Part part) {
  using Four = Register<T, 4>;
  for (Index a = 0; a < rows; a += 2) {
    for (Index b = part == kUpper ? a : 0; b < cols; b += 4) {
      const Dots<2, T> dots(left.from(a), right.from(b), {0, tiles});
      UNROLLED for (int i = 0; i < 2; ++i) {
        T totals[4];
        Wide<T>::totals(totals, dots.sums[i]);
        Four::store(out[a + i] + b, Four::load(out[a + i] + b) + Four::load(totals));
      }
    }
  }
}

// out is, or gains, square × vectors, over some tiles.
template <class T>
INLINE void apply(Matrix<T> out, Matrix<T> square, Matrix<T> vectors, Index rank, Index tiles, Update update = kSet) {
  Product<T, kLanes<T>>{out, square, vectors, rank, tiles * kLanes<T>, rank, update}.run();
}

}  // namespace jaxcomp
