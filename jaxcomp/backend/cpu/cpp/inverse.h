// Small positive definite matrices, one in each lane. They are inverted by Cholesky, so the results are semi-definite.
#pragma once

#include "lanes.h"
#include "product.h"

namespace jaxcomp {

// Only the lower triangles count. There is room for one more row and column.
template <class T>
class Squares : public Packed<T> {
 public:
  explicit Squares(Index rank) : Packed<T>(rank + 1, rank + 1), rank(rank), solved(rank, rank) {}

  NOINLINE void read(const std::uint32_t* numbers, const T* from) const {
    const Rows<T> rows(numbers, rank * rank);
    for (Index a = 0; a < rank; ++a) rows.read(from + a * rank, rank, (*this)[a]);
  }
  NOINLINE void write(const std::uint32_t* numbers, T* to) const {
    const Rows<T> rows(numbers, rank * rank);
    for (Index a = 0; a < rank; ++a) rows.write(to + a * rank, rank, (*this)[a]);
  }

  // square ← outerᵀ square outer, with one `outer` for all lanes.
  NOINLINE void transform(Matrix<T> outer) const {
    const Index width = rank * kLanes<T>;
    for (Index a = 0; a < rank; ++a) {
      for (Index b = 0; b < a; ++b) (*this)[b][a] = (*this)[a][b];
    }
    Product<T, kLanes<T>>{solved.numbers(), outer.transposed(), this->numbers(), rank, width, rank, kSet}.run();
    for (Index a = 0; a < rank; ++a) {
      for (Index b = 0; b < a; ++b) std::swap(solved[a][b], solved[b][a]);
    }
    Product<T, kLanes<T>>{this->numbers(), outer.transposed(), solved.numbers(), rank, width, rank, kSet}.run();
  }

  // square ← square⁻¹, or outer square⁻¹ outerᵀ if there is such a matrix. Once one has been, one must always be.
  // The result is whole.
  NOINLINE void invert(const T* outer = nullptr) const {
    const Matrix<Pack<T>> square = *this, solved = this->solved;
    const Index rank = this->rank;
    // As in `blocks.cholesky`, the diagonal is raised by its rounding error.
    const T inflation = 1 + 4 * std::sqrt(T(rank)) * std::numeric_limits<T>::epsilon();
    // One column at a time: of the Cholesky factor L, in place, and of solved = outer L⁻ᵀ.
    for (Index j = 0; j < rank; ++j) {
      Pack<T> scale;
      square[j][j] *= inflation;
      for (Index i = j; i < rank; i += 4) {
        const Dots<1> known(square.from(j), square.from(i), {0, j});
        if (i == j) {
          const Pack<T> pivot = square[j][j] - known.sums[0][0];
          scale = by_lane<T>([&](int lane) INLINED { return std::sqrt(pivot[lane]); }) * (1 / pivot);  // side by side
        }
        UNROLLED for (int k = 0; k < 4; ++k) square[i + k][j] = i + k < rank ? (square[i + k][j] - known.sums[0][k]) * scale : scale;
      }
      for (Index a = 0; a < (outer ? rank : j); a += 4) {
        const Dots<1> known(square.from(j), solved.from(a), {outer ? 0 : a, j});
        UNROLLED for (int k = 0; k < 4; ++k) {
          solved[a + k][j] = ((outer && a + k < rank ? outer[(a + k) * rank + j] : 0) - known.sums[0][k]) * scale;
        }
      }
      if (!outer) solved[j][j] = scale;
    }
    for (Index a = 0; a < rank; a += 2) {
      for (Index b = a; b < rank; b += 4) {
        const Dots<2> found(solved.from(a), solved.from(b), {outer ? 0 : b, rank});
        UNROLLED for (int k = 0; k < 8; ++k) {
          if (b + k % 4 < rank) square[a + k / 4][b + k % 4] = square[b + k % 4][a + k / 4] = found.sums[k / 4][k % 4];
        }
      }
    }
  }

 private:
  // The inner products of `Count` rows of `left` with four of `right`, over a range of their columns.
  template <int Count>
  struct Dots {
    Pack<T> sums[Count][4] = {};

    INLINE Dots(Matrix<Pack<T>> left, Matrix<Pack<T>> right, Range range) {
      for (Index at = range.begin; at < range.end; ++at) {
        UNROLLED for (int k = 0; k < 4 * Count; ++k) sums[k / 4][k % 4] += left[k / 4][at] * right[k % 4][at];
      }
    }
  };

  const Index rank;
  const Packed<T> solved;
};

}  // namespace jaxcomp
