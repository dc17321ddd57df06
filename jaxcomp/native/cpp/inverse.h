// Small positive definite matrices, one in each lane. They are inverted by Cholesky, so the results are semi-definite.
#pragma once

#include "lanes.h"
#include "product.h"

namespace jaxcomp {

template <class T>
class Squares {
 public:
  explicit Squares(Index rank) : rank(rank), square(rank + kSpare, width()), solved(rank + kSpare, width()) {}

  INLINE Pack<T>* operator[](Index row) const { return packs(square[row]); }

  // From matrices of which only the upper triangle counts.
  NOINLINE void read(const Rows<T> from, Index stride) const {
    for (Index a = 0; a < rank; ++a) {
      from.read({a * stride + a, a * stride + rank}, [&](Index at, Pack<T> x) INLINED {
        (*this)[a][at - a * stride] = (*this)[at - a * stride][a] = x;
      });
    }
  }
  NOINLINE void write(const Rows<T> to) const {
    Index a = 0;
    to.write(rank * rank, [&](Index at) INLINED {
      a += at == (a + 1) * rank;
      return (*this)[a][at - a * rank];
    });
  }

  // square ← outerᵀ square outer, with one `outer` for all lanes.
  NOINLINE void transform(Matrix<T> outer) const {
    Product<T, kLanes<T>>{solved, outer.transposed(), square, rank, width(), rank, kSet}.run();
    for (Index a = 0; a < rank; ++a) {
      for (Index b = 0; b < a; ++b) std::swap(packs(solved[a])[b], packs(solved[b])[a]);
    }
    Product<T, kLanes<T>>{square, outer.transposed(), solved, rank, width(), rank, kSet}.run();
  }

  // square ← square⁻¹, or outer square⁻¹ outerᵀ if there is such a matrix. Once one has been, one must always be.
  NOINLINE void invert(const T* outer = nullptr) const {
    // As in `blocks.cholesky`, the diagonal is raised by its rounding error.
    const T inflation = 1 + 4 * std::sqrt(T(rank)) * std::numeric_limits<T>::epsilon();
    // One column at a time: of the Cholesky factor L, in place, and of solved = outer L⁻ᵀ.
    for (Index j = 0; j < rank; ++j) {
      Pack<T> scale;
      (*this)[j][j] *= inflation;
      for (Index i = j; i < rank; i += 4) {
        const Dots<1, T> known(square.from(j), square.from(i), {0, j});
        if (i == j) {
          const Pack<T> pivot = (*this)[j][j] - known.sums[0][0];
          scale = by_lane<T>([&](int lane) INLINED { return std::sqrt(pivot[lane]); }) * (1 / pivot);  // side by side
        }
        UNROLLED for (int k = 0; k < 4; ++k) (*this)[i + k][j] = i + k < rank ? ((*this)[i + k][j] - known.sums[0][k]) * scale : scale;
      }
      for (Index a = 0; a < (outer ? rank : j + 1); a += 4) {
        const Dots<1, T> known(square.from(j), solved.from(a), {outer ? 0 : a, j});
        UNROLLED for (int k = 0; k < 4; ++k) {
          const T given = a + k >= rank ? 0 : outer ? outer[(a + k) * rank + j] : a + k == j;
          packs(solved[a + k])[j] = (given - known.sums[0][k]) * scale;
        }
      }
    }
    for (Index a = 0; a < rank; a += 2) {
      for (Index b = a; b < rank; b += 4) {
        const Dots<2, T> found(solved.from(a), solved.from(b), {outer ? 0 : b, rank});
        UNROLLED for (int k = 0; k < 8; ++k) {
          if (b + k % 4 < rank && a + k / 4 < rank) (*this)[a + k / 4][b + k % 4] = (*this)[b + k % 4][a + k / 4] = found.sums[k / 4][k % 4];
        }
      }
    }
  }

 private:
  const Index rank;
  const Scratch<T> square, solved;

  Index width() const { return rank * kLanes<T>; }
};

}  // namespace jaxcomp
