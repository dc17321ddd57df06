// The product of two small matrices, a tile of registers at a time.
#pragma once

#include "rows.h"

namespace jaxcomp {

enum Part { kWhole, kUpper };  // kUpper may leave anything below the diagonal

template <class T, int Lanes>
struct Product {
  using R = Register<T, Lanes>;

  // `out` and `right` have contiguous rows of `cols` ≥ `Lanes` numbers.
  const Matrix<T> out, left, right;
  const Index rows, cols, depth;
  const Update update;

  NOINLINE void run(Part part = kWhole) const {
    // The last register overlaps the one before, so the two must lie in one panel.
    for (Index col = 0, packs = (cols + Lanes - 1) / Lanes; packs > 0;) {
      const Index taken = packs == 1 ? 1 : packs == 2 || packs == 4 || Lanes < kWidest<T> ? 2 : 3;
      const Index end = part == kUpper ? std::min(rows, col + taken * Lanes) : rows;
      for (Index row = 0; row < end;) {
        const Index rest = end - row;
        if (taken == 1) {
          row += tile<4, 1>(row, end, col);
        } else if (taken == 2) {
          row += rest <= 4 || rest == 7 || rest == 8 ? tile<4, 2>(row, end, col) : tile<6, 2>(row, end, col);
        } else if constexpr (Lanes >= kWidest<T>) {
          row += rest <= 2 ? tile<2, 3>(row, end, col) : tile<4, 3>(row, end, col);
        }
      }
      col += taken * Lanes, packs -= taken;
    }
  }

 private:
  // Rows from `end` on repeat the last one.
  template <int Rows, int Packs>
  INLINE Index tile(Index first, Index end, Index col) const {
    const Index last = std::min<Index>((Packs - 1) * Lanes, cols - Lanes - col), step = left.step, stride = right.stride;
    const auto place = [&](int p) INLINED { return p < Packs - 1 ? p * Lanes : last; };
    typename R::Pack sums[Rows][Packs];
    const T* weights[Rows];
    UNROLLED for (int i = 0; i < Rows; ++i) {
      weights[i] = left[std::min(first + i, end - 1)];
      UNROLLED for (int p = 0; p < Packs; ++p) sums[i][p] = typename R::Pack{};
    }
    const T* row = right.data + col;
    for (Index k = depth, at = 0; k > 0; --k, at += step, row += stride) {
      typename R::Pack terms[Packs];
      UNROLLED for (int p = 0; p < Packs; ++p) terms[p] = R::load(row + place(p));
      UNROLLED for (int i = 0; i < Rows; ++i) {
        UNROLLED for (int p = 0; p < Packs; ++p) sums[i][p] += weights[i][at] * terms[p];
      }
    }
    const bool keeps = update != kSet;
    const Matrix<T> corner = out.from(first, col);
    UNROLLED for (int i = 0; i < Rows; ++i) {
      if (first + i >= end) break;
      if (keeps) {
        UNROLLED for (int p = 0; p < Packs; ++p) sums[i][p] = R::load(corner[i] + place(p)) + sums[i][p];
      }
      UNROLLED for (int p = 0; p < Packs; ++p) R::store(corner[i] + place(p), sums[i][p]);
    }
    return Rows;
  }
};

// out = left square, where `left` has `count` rows.
template <class S, class T = typename S::T>
INLINE void multiply(const S& space, Matrix<T> out, Matrix<T> left, Index count, Matrix<T> square) {
  Product<T, S::kLanes>{out, left, square, count, space.rank, space.rank, kSet}.run();
}

// out is, or gains, leftᵀ right, where both have `count` rows.
template <class S, class T = typename S::T>
INLINE void inner(const S& space, Matrix<T> out, Matrix<T> left, Matrix<T> right, Index count, Update update,
                  Part part = kWhole) {
  Product<T, S::kLanes>{out, left.transposed(), right, space.rank, space.rank, count, update}.run(part);
}

// Half the work of a symmetric product is saved by mirroring, which pays only on wide rows.
template <class S>
constexpr Part kSymmetric = S::kIsWide ? kUpper : kWhole;

template <class S, class T = typename S::T>
INLINE void mirror(const S& space, Matrix<T> square) {
  if constexpr (S::kIsWide) {
    for (Index a = 1; a < space.rank; ++a) {
      for (Index b = 0; b < a; ++b) square[a][b] = square[b][a];
    }
  }
}

}  // namespace jaxcomp
