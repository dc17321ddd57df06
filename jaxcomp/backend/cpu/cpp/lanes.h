// One line in each lane of a register. Scalar formulas then hold as they stand, at any rank and width.
#pragma once

#include <utility>

#include "task.h"

namespace jaxcomp {

template <class T>
using Pack = typename Register<T, kLanes<T>>::Pack;

constexpr Index kSpare = 3;  // rows past the last that a block of a product may read and write

// Working memory with a matrix in each lane.
template <class T>
struct Packed : Matrix<Pack<T>> {
  Packed(Index rows, Index cols) : Matrix<Pack<T>>(nullptr, 0), memory(0, cols * kLanes<T>) { reserve(rows); }

  // What it held may be lost.
  void reserve(Index rows) {
    memory.reserve(rows + kSpare);
    this->data = reinterpret_cast<Pack<T>*>(memory.data), this->stride = memory.stride / kLanes<T>;
  }
  // With the lanes of each row side by side.
  Matrix<T> numbers() const { return memory; }

 private:
  Scratch<T> memory;
};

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

// Keeps the compiler from working out a pointer for each lane, which would take more registers than there are.
template <class T>
INLINE T* opaque(T* pointer) {
  asm("" : "+r"(pointer));
  return pointer;
}

struct AllLanes {
  constexpr bool operator()(int) const { return true; }
};

// For each lane a row, in any array whose rows are `stride` apart. Only the lanes that are `Active` write, and they may
// share a row if they agree on what to write to it.
//
// Rows move in pieces of 16 bytes, since every processor shuffles cheaply within those. The last piece overlaps the one
// before, so that it never passes the row's end.
template <class T, class Active = AllLanes>
class Rows {
 public:
  INLINE Rows(const std::uint32_t* numbers, Index stride, Active is_active = {}) : is_active(is_active) {
    UNROLLED for (int lane = 0; lane < kLanes<T>; ++lane) offsets[lane] = numbers[lane] * stride;
  }

  // The rows' first numbers.
  INLINE Pack<T> get(const T* array) const {
    return by_lane<T>([&](int lane) INLINED { return array[offsets[lane]]; });
  }
  INLINE void set(T* array, Pack<T> x) const {
    UNROLLED for (int lane = 0; lane < kLanes<T>; ++lane) {
      if (is_active(lane)) array[offsets[lane]] = x[lane];
    }
  }

  INLINE void read(const T* array, Index length, Pack<T>* to) const {
    if (length < kPiece) {
      for (Index at = 0; at < length; ++at) to[at] = get(array + at);
      return;
    }
    for (Index next = 0; next < length; next += kPiece) {
      const Index at = std::min(next, length - kPiece);
      Pack<T> x[kPiece];
      load(opaque(array + at), x), transpose(x);
      Pack<T>* const place = opaque(to + at);
      UNROLLED for (int k = 0; k < kPiece; ++k) place[k] = x[k];
    }
  }

  // Sets each place to of(place), plus a `share` of that place in the `old` array, if any. That may be this array.
  template <class Of, class Old = std::nullptr_t>
  INLINE void write(T* array, Index length, Of of, Old old = nullptr, T share = 0) const {
    constexpr bool kBlends = std::is_pointer_v<Old>;
    if (length < kPiece) {
      for (Index at = 0; at < length; ++at) {
        Pack<T> x = of(at);
        if constexpr (kBlends) x += share * get(old + at);
        set(array + at, x);
      }
      return;
    }
    const auto piece = [&](Index at, Pack<T> (&x)[kPiece]) INLINED {
      UNROLLED for (int k = 0; k < kPiece; ++k) x[k] = of(at + k);
      transpose(x);
      if constexpr (kBlends) {
        Pack<T> kept[kPiece];
        load(opaque(old + at), kept);
        UNROLLED for (int k = 0; k < kPiece; ++k) x[k] += share * kept[k];
      }
    };
    Pack<T> x[kPiece], last[kPiece];
    piece(length - kPiece, last);
    for (Index at = 0; at < length - kPiece; at += kPiece) piece(at, x), store(opaque(array + at), x);
    store(opaque(array + length - kPiece), last);
  }
  INLINE void write(T* array, Index length, Pack<T>* from) const {
    write(array, length, [from](Index at) INLINED { return from[at]; });
  }

 private:
  static constexpr int kPiece = 16 / sizeof(T);
  using Piece = Register<T, kPiece>;

  const Active is_active;
  Index offsets[kLanes<T>];

  // A piece of every kPiece-th row, side by side.
  template <int Count>
  INLINE typename Register<T, Count>::Pack joined(const T* array, int lane) const {
    if constexpr (Count == kPiece) {
      return Piece::load(array + offsets[lane]);
    } else {
      const auto low = joined<Count / 2>(array, lane), high = joined<Count / 2>(array, lane + Count / 2);
      return join<Count>(low, high, std::make_index_sequence<Count>());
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
  INLINE void load(const T* array, Pack<T> (&x)[kPiece]) const {
    UNROLLED for (int k = 0; k < kPiece; ++k) x[k] = joined<kLanes<T>>(array, k);
  }
  INLINE void store(T* array, const Pack<T> (&x)[kPiece]) const {
    UNROLLED for (int lane = 0; lane < kLanes<T>; ++lane) {
      typename Piece::Pack pieces[kLanes<T> / kPiece];
      std::memcpy(pieces, x + lane % kPiece, sizeof pieces);
      if (is_active(lane)) Piece::store(array + offsets[lane], pieces[lane / kPiece]);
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

// In each lane, out is or gains left × right, of `rows` × `cols`. `out` and `right` have contiguous rows, and `out` and
// `left` spare ones. Weights multiply the columns of `left`, and lie as far apart as those.
template <class P>
struct LaneProduct {
  const Matrix<P> out, left, right;
  const Index rows, cols, depth;
  const Update update = kSet;

  NOINLINE void run() const { in_blocks<false>(nullptr); }
  // May leave anything above the diagonal.
  NOINLINE void run_lower(const P* weights) const { in_blocks<true>(weights); }

 private:
  template <bool IsLower>
  INLINE void in_blocks(const P* weights) const {
    for (Index col = 0; col < cols;) {
      const Index rest = cols - col, first = IsLower ? col : 0;
      if (rest == 1) return block<1, IsLower>(first, col, weights);
      if (rest == 2) return block<2, IsLower>(first, col, weights);
      const bool is_narrow = rest == 3 || rest == 5 || rest == 6 || rest == 9;
      is_narrow ? block<3, IsLower>(first, col, weights) : block<4, IsLower>(first, col, weights);
      col += 4 - is_narrow;
    }
  }

  // Three rows at a time, which with four columns fills the sixteen registers of AVX2.
  template <int Cols, bool IsWeighted>
  INLINE void block(Index row, Index col, const P* weights) const {
    const Index step = left.step, apart = left.stride, stride = right.stride;
    for (; row < rows; row += 3) {
      P sums[3][Cols] = {};
      const P *of_left = left[row], *of_right = right.data + col;
      const P* weight = weights;
      for (const P* const end = of_left + depth * step; of_left != end; of_left += step, of_right += stride) {
        P factors[3];
        UNROLLED for (int i = 0; i < 3; ++i) {
          factors[i] = IsWeighted ? of_left[i] * *weight : of_left[i * apart];
        }
        if (IsWeighted) weight += step;
        UNROLLED for (int j = 0; j < Cols; ++j) {
          UNROLLED for (int i = 0; i < 3; ++i) sums[i][j] += factors[i] * of_right[j];
        }
      }
      UNROLLED for (int i = 0; i < 3; ++i) {
        P* const to = opaque(out[row + i] + col);
        if (update == kAdd) {
          UNROLLED for (int j = 0; j < Cols; ++j) sums[i][j] += to[j];
        }
        UNROLLED for (int j = 0; j < Cols; ++j) to[j] = sums[i][j];
      }
    }
  }
};

}  // namespace jaxcomp
