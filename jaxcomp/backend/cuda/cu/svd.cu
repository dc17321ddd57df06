// The SVD of each of a stack of square matrices, by one-sided Jacobi rotations. linalg/svd.py defines it.
// It turns the columns of A until those of A V are orthogonal. A warp takes a pair, in the rounds of a tournament.
#include "householder.h"

enum { kLeft = 1, kSizes, kRight };

constexpr int kMostSweeps = 40;  // convergence is quadratic, and takes under ten
constexpr int kPitch = R | 1, kPlayers = R + R % 2;

// Whether the pair was not yet orthogonal. Behind the columns of A V lie those of V.
INLINE bool rotate(Real* first, Real* second) {
  Real of_first = 0, of_second = 0, overlap = 0;
  for (int i = lane(); i < R; i += 32) of_first += first[i] * first[i], of_second += second[i] * second[i], overlap += first[i] * second[i];
  of_first = sum_over_lanes(of_first), of_second = sum_over_lanes(of_second), overlap = sum_over_lanes(overlap);
  // Columns below this are rounding error, which the QR decomposition makes orthogonal.
  constexpr Real kNegligible = kEpsilon * kEpsilon * kEpsilon * kEpsilon;
  if (!(of_first > kNegligible && of_second > kNegligible)) return false;
  if (!(fabs(overlap) > sqrt(Real(R)) * kEpsilon * sqrt(of_first) * sqrt(of_second))) return false;
  const Real gap = of_second - of_first, tangent = 2 * overlap / (gap + copysign(hypot(gap, 2 * overlap), gap));
  const Real cosine = 1 / sqrt(1 + tangent * tangent), sine = tangent * cosine;
  for (int half = 0; half < 2; ++half) {
    for (int i = half * R * kPitch + lane(), end = half * R * kPitch + R; i < end; i += 32) {
      const Real x = first[i], y = second[i];
      first[i] = cosine * x - sine * y, second[i] = sine * x + cosine * y;
    }
  }
  return true;
}

KERNEL {
  const Call call(arguments);
  const Index block = call.block;
  const Real* const given = call.input(0) + block * R * R;
  Real* const memory = workspace(call, call.number(0));
  Real *const columns = memory + Reflections::kSpare, *const rotations = columns + R * kPitch;

  const Real unit = unit_of(given, R * R, memory);
  for (int n = threadIdx.x; n < R * R; n += kThreads) {
    columns[n % R * kPitch + n / R] = given[n] / unit, rotations[n % R * kPitch + n / R] = (n / R == n % R) + 0 * unit;
  }
  bool has_turned = true;
  for (int sweep = 0; sweep < kMostSweeps && __syncthreads_or(has_turned); ++sweep) {
    has_turned = false;
    for (int round = 0; round < kPlayers - 1; ++round) {
      for (int pair = warp(); pair < kPlayers / 2; pair += WARPS) {
        const int p = (round + pair) % (kPlayers - 1), q = pair ? (round + kPlayers - 1 - pair) % (kPlayers - 1) : kPlayers - 1;
        if (q < R) has_turned |= rotate(columns + p * kPitch, columns + q * kPitch);
      }
      __syncthreads();
    }
  }

  Real *const sizes = memory, *const places = memory + R;
  for (int j = threadIdx.x; j < R; j += kThreads) {
    Real square = 0;
    for (int i = 0; i < R; ++i) square += columns[j * kPitch + i] * columns[j * kPitch + i];
    sizes[j] = sqrt(square);
  }
  __syncthreads();
  for (int j = threadIdx.x; j < R; j += kThreads) {
    int place = 0;
    for (int k = 0; k < R; ++k) place += sizes[k] > sizes[j] || (!(sizes[k] < sizes[j]) && k < j);
    places[j] = place, call.result(kSizes)[block * R + place] = unit * sizes[j];
  }
  __syncthreads();
  for (int n = threadIdx.x; n < R * R; n += kThreads) {
    call.result(kRight)[(block * R + int(places[n / R])) * R + n % R] = rotations[n / R * kPitch + n % R];
  }
  __syncthreads();

  // The QR decomposition completes the basis where singular values are zero.
  const Reflections sorted{rotations, memory, R};
  for (int n = threadIdx.x; n < R * R; n += kThreads) {
    const int j = n / R;
    sorted.column(int(places[j]))[n % R] = sizes[j] == 0 ? 0 : columns[j * kPitch + n % R] / sizes[j];
  }
  sorted.factor(), sorted.form_basis();
  for (int n = threadIdx.x; n < R * R; n += kThreads) {
    call.result(kLeft)[block * R * R + n] = (sorted.diagonal(n % R) < 0 ? -1 : 1) * sorted.column(n % R)[n / R];
  }
}
