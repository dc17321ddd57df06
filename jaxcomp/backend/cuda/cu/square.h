// A matrix of rank × rank in the registers of a block, whose threads form a grid and take its elements in turns.
#pragma once

#include "block.h"

struct Square {
  static constexpr int kAcross = WARPS > 2 ? 16 : 8, kDown = kThreads / kAcross;
  static constexpr int kHigh = (R + kDown - 1) / kDown, kWide = (R + kAcross - 1) / kAcross;
  using Rows = Real[2][R];  // in shared memory. With two, one barrier for each row is enough.

  Real at[kHigh][kWide];

  // Calls visit(element, row, column). Places past the edge repeat the last row or column, so a visit may read at them.
  template <class Visit>
  INLINE void each(Visit visit) {
    UNROLLED for (int a = 0; a < kHigh; ++a) {
      UNROLLED for (int b = 0; b < kWide; ++b) visit(at[a][b], min(row(a), R - 1), min(column(b), R - 1));
    }
  }
  // The same without those places, for a visit that writes.
  template <class Visit>
  INLINE void each_once(Visit visit) {
    UNROLLED for (int a = 0; a < kHigh; ++a) {
      UNROLLED for (int b = 0; b < kWide; ++b) {
        if (row(a) < R && column(b) < R) visit(at[a][b], row(a), column(b));
      }
    }
  }

  INLINE void clear() {
    each([](Real& x, int, int) { x = 0; });
  }
  INLINE void add(const Real* matrix) {
    each([=](Real& x, int i, int j) { x += matrix[i * R + j]; });
  }
  // All threads may read the matrix before, and after.
  INLINE void store(Real* matrix) {
    __syncthreads();
    each_once([=](Real& x, int i, int j) { matrix[i * R + j] = x; });
    __syncthreads();
  }

  // Becomes left × right, for functions from a row and a column to the element.
  template <class Left, class Right>
  INLINE void set_product(Left left, Right right) {
    clear();
    for (int k = 0; k < R; ++k) each([=](Real& x, int i, int j) { x += left(i, k) * right(k, j); });
  }
  // Becomes B X Bᵀ, where X is this. `spare` is overwritten.
  template <class Basis>
  INLINE void transform(Basis basis, Real* spare) {
    const auto stored = [=](int i, int j) { return spare[i * R + j]; };
    store(spare), set_product(basis, stored);
    store(spare), set_product(stored, [=](int i, int j) { return basis(j, i); });
  }

  // Gives all threads row k.
  INLINE const Real* share_row(int k, Rows& rows) {
    Real* const shared = rows[k % 2];
    each_once([=](Real& x, int i, int j) {
      if (i == k) shared[j] = x;
    });
    __syncthreads();
    return shared;
  }

  // Of a positive definite matrix, by Goodnight's sweep operator. Its pivots are those of the Cholesky factorisation,
  // and as in `blocks.cholesky` the diagonal is first raised by its rounding error.
  INLINE void invert(Rows& rows) {
    each([](Real& x, int i, int j) { x *= i == j ? 1 + 4 * sqrt(Real(R)) * kEpsilon : 1; });
    for (int k = 0; k < R; ++k) {
      const Real* const pivots = share_row(k, rows);
      const Real scale = 1 / sqrt(pivots[k]);
      each([=](Real& x, int i, int j) {
        const Real down = (i == k ? -1 : pivots[i]) * scale, across = (j == k ? -1 : pivots[j]) * scale;
        x = (i == k || j == k ? 0 : x) - down * across;
      });
    }
    each([](Real& x, int, int) { x = -x; });
    __syncthreads();
  }

 private:
  static INLINE int row(int a) { return threadIdx.x / kAcross + kDown * a; }
  static INLINE int column(int b) { return threadIdx.x % kAcross + kAcross * b; }
};
