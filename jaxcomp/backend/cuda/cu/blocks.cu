// Inverses, Cholesky factors and inverses of triangles, for a stack of matrices. linalg/blocks.py defines them.
#include "square.h"

enum { kInverse, kCholesky, kSubstitution };
static_assert(sizeof(Square::Rows) <= SHARED, "the launch asks for too little shared memory");

KERNEL {
  const Call call(arguments);
  const Real* const given = call.input(0) + Index(call.block) * R * R;
  auto& rows = *reinterpret_cast<Square::Rows*>(shared_memory);
  Square matrix;
  if (call.number(0) == kSubstitution) {
    matrix.each([](Real& x, int i, int j) { x = i == j; });
    for (int k = 0; k < R; ++k) {
      const Real *const solved = matrix.share_row(k, rows), inverse = 1 / given[k * R + k];
      matrix.each([=](Real& x, int i, int j) {
        if (i >= k) x = i == k ? x * inverse : x - given[i * R + k] * (solved[j] * inverse);
      });
    }
  } else {
    matrix.each([=](Real& x, int i, int j) { x = given[i * R + j] / 2 + given[j * R + i] / 2; });
  }
  if (call.number(0) == kInverse) matrix.invert(rows);
  if (call.number(0) == kCholesky) {
    for (int k = 0; k < R; ++k) {
      const Real *const pivots = matrix.share_row(k, rows), scale = 1 / sqrt(pivots[k]);
      matrix.each([=](Real& x, int i, int j) {
        if (j == k) x = i < k ? 0 : pivots[i] * scale;
        if (i > k && j > k) x -= pivots[i] * scale * (pivots[j] * scale);
      });
    }
  }
  matrix.store(call.result(0) + Index(call.block) * R * R);  // which may be where the input was
}
