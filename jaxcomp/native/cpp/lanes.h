// One entry, or one line, in each lane of a register. Scalar formulas then hold as they stand, at any rank and width.
#pragma once

#include <utility>

#include "task.h"

namespace jaxcomp {

template <class T>
using Wide = Register<T, kLanes<T>>;
template <class T>
using Pack = typename Wide<T>::Pack;

// Scratch memory is aligned, so it can be seen as registers.
template <class T>
INLINE Pack<T>* packs(T* numbers) {
  return reinterpret_cast<Pack<T>*>(numbers);
}

template <class P, class T>
INLINE P at_least(P x, T floor) {
  return x < floor ? P{} + floor : x;
}

template <class T, class Of, int... Lane>
INLINE Pack<T> by_lane(Of of, std::integer_sequence<int, Lane...>) {
  return Pack<T>{of(Lane)...};
}
template <class T, class Of>
INLINE Pack<T> by_lane(Of of) {
  return by_lane<T>(of, std::make_integer_sequence<int, kLanes<T>>());
}

// A row of memory for each lane. Lanes may share a row if they agree on what to write to it.
//
// Rows move in pieces of 16 bytes, since every processor shuffles cheaply within those.
template <class T>
class Rows {
 public:
  INLINE Rows(Matrix<T> matrix, const Index* numbers) {
    UNROLLED for (int lane = 0; lane < kLanes<T>; ++lane) rows[lane] = matrix[numbers[lane]];
  }
  // Spare lanes repeat the last row.
  INLINE Rows(Matrix<T> matrix, Range range) {
    UNROLLED for (int lane = 0; lane < kLanes<T>; ++lane) rows[lane] = matrix[std::min(range.begin + lane, range.end - 1)];
  }

  INLINE Pack<T> operator[](Index at) const {
    return by_lane<T>([&](int lane) INLINED { return rows[lane][at]; });
  }
  INLINE void set(Index at, Pack<T> x) const {
    UNROLLED for (int lane = 0; lane < kLanes<T>; ++lane) rows[lane][at] = x[lane];
  }

  // Calls visit(place, the rows' numbers there) for each place in the range.
  template <class Visit>
  INLINE void read(Range range, Visit visit) const {
    Index at = range.begin;
    for (Pack<T> x[kPiece]; at + kPiece <= range.end; at += kPiece) {
      load(at, x), transpose(x);
      UNROLLED for (int k = 0; k < kPiece; ++k) visit(at + k, x[k]);
    }
    for (; at < range.end; ++at) visit(at, (*this)[at]);
  }

  // Sets each place to of(place).
  template <class Of>
  INLINE void write(Index length, Of of) const {
    Index at = 0;
    for (Pack<T> x[kPiece]; at + kPiece <= length; at += kPiece) {
      UNROLLED for (int k = 0; k < kPiece; ++k) x[k] = of(at + k);
      transpose(x), store(at, x);
    }
    for (; at < length; ++at) set(at, of(at));
  }

  // The same, but keeps a `share` of the `old` rows, which may be these.
  template <class Of>
  INLINE void blend(Index length, Of of, T share, const Rows& old) const {
    Index at = 0;
    for (Pack<T> x[kPiece], kept[kPiece]; at + kPiece <= length; at += kPiece) {
      UNROLLED for (int k = 0; k < kPiece; ++k) x[k] = of(at + k);
      transpose(x), old.load(at, kept);
      UNROLLED for (int k = 0; k < kPiece; ++k) x[k] += share * (kept[k] - x[k]);
      store(at, x);
    }
    for (; at < length; ++at) set(at, of(at) + share * (old[at] - of(at)));
  }

 private:
  static constexpr int kPiece = 16 / sizeof(T);
  using Piece = Register<T, kPiece>;

  T* rows[kLanes<T>];

  // A piece of every kPiece-th row, side by side.
  template <int Count>
  INLINE typename Register<T, Count>::Pack joined(int lane, Index at) const {
    if constexpr (Count == kPiece) {
      return Piece::load(rows[lane] + at);
    } else {
      return join<Count>(joined<Count / 2>(lane, at), joined<Count / 2>(lane + Count / 2, at), std::make_index_sequence<Count>());
    }
  }
  template <int Count, class Half, size_t... Lane>
  static INLINE typename Register<T, Count>::Pack join(Half low, Half high, std::index_sequence<Lane...>) {
#if defined(__clang__) || __GNUC__ >= 12
    return __builtin_shufflevector(low, high, Lane...);
#else
    return typename Register<T, Count>::Pack{(Lane < Count / 2 ? low : high)[Lane % (Count / 2)]...};
#endif
  }
  INLINE void load(Index at, Pack<T> (&x)[kPiece]) const {
    UNROLLED for (int k = 0; k < kPiece; ++k) x[k] = joined<kLanes<T>>(k, at);
  }
  INLINE void store(Index at, const Pack<T> (&x)[kPiece]) const {
    UNROLLED for (int lane = 0; lane < kLanes<T>; ++lane) {
      typename Piece::Pack pieces[kLanes<T> / kPiece];
      std::memcpy(pieces, x + lane % kPiece, sizeof pieces);
      Piece::store(rows[lane] + at, pieces[lane / kPiece]);
    }
  }

  // Within each square of pieces, by perfect shuffles.
  static INLINE void transpose(Pack<T> (&x)[kPiece]) {
    UNROLLED for (int pass = 1; pass < kPiece; pass *= 2) {
      Pack<T> mixed[kPiece];
      UNROLLED for (int k = 0; k < kPiece; ++k) {
        const Pack<T> even = x[k / 2], odd = x[k / 2 + kPiece / 2];
        mixed[k] = by_lane<T>([&](int lane) INLINED {
          const int from = lane - lane % kPiece + k % 2 * kPiece / 2 + lane % kPiece / 2;
          return lane % 2 ? odd[from] : even[from];
        });
      }
      UNROLLED for (int k = 0; k < kPiece; ++k) x[k] = mixed[k];
    }
  }
};

// Lane by lane, the inner products of `Count` rows of `left` with four of `right`, over a range of registers.
template <int Count, class T>
struct Dots {
  Pack<T> sums[Count][4];

  INLINE Dots(Matrix<T> left, Matrix<T> right, Range range) {
    UNROLLED for (int k = 0; k < 4 * Count; ++k) sums[k / 4][k % 4] = Pack<T>{};
    for (Index at = range.begin; at < range.end; ++at) {
      UNROLLED for (int k = 0; k < 4 * Count; ++k) sums[k / 4][k % 4] += packs(left[k / 4])[at] * packs(right[k % 4])[at];
    }
  }
};
constexpr Index kSpare = 3;  // rows and columns that `Dots` may read, and `add_inners` write, past the last

}  // namespace jaxcomp
