// Kernels on the observed entries. kernels/chunked.py defines each, with its inputs in the same order.
#pragma once

#include "product.h"
#include "task.h"

namespace jaxcomp {

constexpr Index kTile = 96;  // rows that stay in the near caches while their products are summed

// A factor whose rows the slots point to.
template <class S, class T = typename S::T>
struct Crossing {
  const S& space;
  const Side& side;
  const T* const numbers;
  const Index prefetches_until;

  INLINE Crossing(const Task& task, int input, const S& space, const Side& side)
      : space(space), side(side), numbers(task.input<T>(input, side.targets * space.rank)),
        prefetches_until(side.targets * space.rank * Index(sizeof(T)) > kNearBytes ? side.slots - Side::kLookAhead - 4 : 0) {}

  template <int Count>
  INLINE void find(const T* (&rows)[Count], Index slot) const {
    if (slot < prefetches_until) {
      UNROLLED for (int k = 0; k < Count; ++k) space.prefetch(numbers + side.index[slot + k + Side::kLookAhead] * space.rank);
    }
    UNROLLED for (int k = 0; k < Count; ++k) rows[k] = numbers + side.target(slot + k) * space.rank;
  }
};

// sum += Σₖ weights[k] rows[k]
template <class S, class T, int Count>
INLINE void add_rows(const S& space, typename S::Sum& sum, const T* weights, const T* (&rows)[Count]) {
  T own[Count];
  UNROLLED for (int k = 0; k < Count; ++k) own[k] = weights[k];
  space.add(sum, [&](Index at) INLINED {
    auto terms = own[0] * S::load(rows[0] + at);
    UNROLLED for (int k = 1; k < Count; ++k) terms += own[k] * S::load(rows[k] + at);
    return terms;
  });
}

// slotᵢⱼ = ownᵢ · crossingⱼ
template <class S, class T = typename S::T>
void sample(const Task& task, const S space) {
  const Index lines = task.length(3, 0);
  const Side side(task, task.length(4, 0));
  const Matrix<T> own(task.input<T>(3, lines * space.rank), space.rank);
  const Crossing<S> crossing(task, 4, space, side);
  T* values = task.output<T>(0, side.slots);

  side.for_each_line(task, lines, [&](Index line, Range slots) INLINED {
    const auto full = [&](Index slot, auto count) INLINED {
      const T* rows[count()];
      crossing.find(rows, slot);
      const auto terms = [&](int k, Index at) INLINED { return S::load(own[line] + at) * S::load(rows[k] + at); };
      space.template sum_up<count()>(values + slot, terms);
    };
    side.for_each_run(slots, full, [&](Index slot) INLINED { values[slot] = 0; });
  });
}

// rowᵢ = Σⱼ valueᵢⱼ crossingⱼ
template <class S, class T = typename S::T>
void times(const Task& task, const S space) {
  const Index lines = task.output_length(0, 0);
  const Side side(task, task.length(4, 0));
  const T* values = task.input<T>(3, side.slots);
  const Crossing<S> crossing(task, 4, space, side);
  const Matrix<T> result(task.output<T>(0, lines * space.rank), space.rank);

  side.for_each_line(task, lines, [&](Index line, Range slots) INLINED {
    typename S::Sum sum;
    space.clear(sum);
    const auto full = [&](Index slot, auto count) INLINED {
      const T* rows[count()];
      crossing.find(rows, slot);
      add_rows(space, sum, values + slot, rows);
    };
    side.for_each_run(slots, full, [](Index) {});
    space.copy(result[line], sum);
  });
}

// Eᵢⱼ = aᵢ · vⱼ + uᵢ · bⱼ, and E v while each vⱼ is at hand.
template <class S, class T = typename S::T>
void tangent_times(const Task& task, const S space) {
  const Index lines = task.length(3, 0), rank = space.rank;
  const Side side(task, task.length(4, 0));
  const Matrix<T> u(task.input<T>(3, lines * rank), rank), a(task.input<T>(5, lines * rank), rank);
  const Crossing<S> v(task, 4, space, side), b(task, 6, space, side);
  T* values = task.output<T>(0, side.slots);
  const Matrix<T> result(task.output<T>(1, lines * rank), rank);

  side.for_each_line(task, lines, [&](Index line, Range slots) INLINED {
    typename S::Sum sum;
    space.clear(sum);
    const auto full = [&](Index slot, auto count) INLINED {
      const T *of_v[count()], *of_b[count()];
      v.find(of_v, slot), b.find(of_b, slot);
      space.template sum_up<count()>(values + slot, [&](int k, Index at) INLINED {
        return S::load(a[line] + at) * S::load(of_v[k] + at) + S::load(u[line] + at) * S::load(of_b[k] + at);
      });
      add_rows(space, sum, values + slot, of_v);
    };
    side.for_each_run(slots, full, [&](Index slot) INLINED { values[slot] = 0; });
    space.copy(result[line], sum);
  });
}

// blockᵢ = Σⱼ valueᵢⱼ crossingⱼ crossingⱼᵀ
template <class S, class T = typename S::T>
void grams(const Task& task, const S space) {
  const Index lines = task.output_length(0, 0), rank = space.rank;
  const Side side(task, task.length(4, 0));
  const T* values = task.input<T>(3, side.slots);
  const Crossing<S> crossing(task, 4, space, side);
  const Matrix<T> result(task.output<T>(0, lines * rank * rank), rank);

  const Scratch<T> memory(2 * kTile + rank, rank);
  const Matrix<T> plain = memory, weighted = memory.from(kTile), gram = memory.from(2 * kTile);
  side.for_each_line(task, lines, [&](Index line, Range slots) INLINED {
    Index slot = slots.begin;
    for (Update update = kSet; update == kSet || slot < slots.end; update = kAdd) {
      Index count = 0;
      for (; slot < slots.end && count < kTile; ++slot) {
        if (!side.mask[slot]) continue;
        const T *row[1], value = values[slot];
        crossing.find(row, slot);
        space.write(plain[count], [&](Index at) INLINED {
          const auto numbers = S::load(row[0] + at);
          return S::store(weighted[count] + at, value * numbers), numbers;
        });
        ++count;
      }
      inner(space, gram, weighted, plain, count, update, kSymmetric<S>);
    }
    mirror(space, gram);
    for (Index a = 0; a < rank; ++a) space.copy(result[line * rank + a], gram[a]);
  });
}

// Each line's row, in all its slots.
template <class S, class T = typename S::T>
void spread(const Task& task, const S space) {
  const Index lines = task.length(3, 0);
  const Side side(task, lines);
  const Matrix<T> own(task.input<T>(3, lines * space.rank), space.rank);
  const Matrix<T> result(task.output<T>(0, side.slots * space.rank), space.rank);

  side.for_each_line(task, lines, [&](Index line, Range slots) INLINED {
    for (Index slot = slots.begin; slot < slots.end; ++slot) space.copy(result[slot], own[line]);
  });
}

// The other side's values in this side's slots.
template <class T>
void transpose(const Task& task) {
  const Side side(task, task.length(3, 0) * task.length(3, 1));
  const T* values = task.input<T>(3, side.targets);
  T* result = task.output<T>(0, side.slots);

  const auto [begin, end] = task.share(side.slots);
  const Index ahead = 4 * Side::kLookAhead, until = side.targets * Index(sizeof(T)) > kNearBytes ? end - ahead - 4 : 0;
  const auto full = [&](Index slot, auto count) INLINED {
    if (slot < until) {
      UNROLLED for (int k = 0; k < count.value; ++k) __builtin_prefetch(values + side.index[slot + k + ahead]);
    }
    UNROLLED for (int k = 0; k < count.value; ++k) result[slot + k] = values[side.target(slot + k)];
  };
  side.for_each_run({begin, end}, full, [&](Index slot) INLINED { result[slot] = 0; });
}

}  // namespace jaxcomp
