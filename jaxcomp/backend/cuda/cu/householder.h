// The thin QR decomposition by Householder's reflections, with LAPACK's signs. A warp takes a column at a time.
#pragma once

#include "block.h"

// A block's working memory: shared if IS_SHARED says that it fits there, and otherwise its part of the first result.
INLINE Real* workspace(const Call& call, int size) {
  return IS_SHARED ? reinterpret_cast<Real*>(shared_memory) : call.result(0) + Index(call.block) * size;
}

// The largest size among the numbers, to divide by so that no square overflows. It is NaN if any is not finite.
INLINE Real unit_of(const Real* numbers, int count, Real* of_warps) {
  Real largest = 0, poison = 0;
  for (int n = threadIdx.x; n < count; n += kThreads) largest = at_least(largest, fabs(numbers[n])), poison += 0 * numbers[n];
  UNROLLED for (int distance = 16; distance > 0; distance /= 2) largest = at_least(largest, __shfl_xor_sync(~0u, largest, distance));
  largest += sum_over_lanes(poison);
  if (lane() == 0) of_warps[warp()] = largest;
  __syncthreads();
  for (int other = 0; other < WARPS; ++other) largest = at_least(largest, of_warps[other]) + 0 * of_warps[other];
  __syncthreads();
  return largest == 0 ? 1 : largest;
}

struct Reflections {
  static constexpr int kSpare = 3 * R + WARPS;  // numbers in the workspace besides the columns

  Real *columns, *spare;
  int rows;

  INLINE int pitch() const { return rows | 1; }
  INLINE Real* column(int k) const { return columns + k * pitch(); }
  INLINE Real& diagonal(int k) const { return spare[k]; }

  // Leaves the triangle in `diagonal` and above it, and below it each reflection's vector, times its first number.
  INLINE void factor() const {
    constexpr Real kLeastSquare = sizeof(Real) == 4 ? 1e-30 : 1e-290;  // Below it, the terms have lost digits.
    __syncthreads();
    for (int k = 0; k < R; ++k) {
      const Real *const own = column(k), head = own[k];
      Real below = 0;
      for (int i = k + 1 + lane(); i < rows; i += 32) below += own[i] * own[i];
      below = sum_over_lanes(below);
      const bool is_done = below < kLeastSquare;
      const Real size = is_done ? head : -copysign(sqrt(head * head + below), head);
      const Real inverse = is_done ? 0 : 1 / (head - size), scale = is_done ? 0 : (size - head) / size;
      if (threadIdx.x == 0) diagonal(k) = size, spare[R + k] = scale, spare[2 * R + k] = inverse;
      reflect_later_columns(k, scale, inverse);
    }
  }

  // Turns the columns into those of Q, from the last to the first.
  INLINE void form_basis() const {
    __syncthreads();
    for (int k = R - 1; k >= 0; --k) {
      const Real scale = spare[R + k], inverse = spare[2 * R + k];
      reflect_later_columns(k, scale, inverse);
      for (int i = threadIdx.x; i < rows; i += kThreads) column(k)[i] = i < k ? 0 : i == k ? 1 - scale : -scale * (inverse * column(k)[i]);
      __syncthreads();
    }
  }

 private:
  INLINE void reflect_later_columns(int k, Real scale, Real inverse) const {
    const auto vector = [&](int i) { return i == k ? 1 : inverse * column(k)[i]; };
    for (int j = k + 1 + warp(); j < R; j += WARPS) {
      Real along = 0;
      for (int i = k + lane(); i < rows; i += 32) along += column(j)[i] * vector(i);
      along = scale * sum_over_lanes(along);
      for (int i = k + lane(); i < rows; i += 32) column(j)[i] -= along * vector(i);
    }
    __syncthreads();
  }
};
