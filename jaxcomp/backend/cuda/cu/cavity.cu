// Half an iteration of belief propagation. kernels/cavity.py defines it.
#include "leave_one_out.h"

enum { kOldMean = kFurtherInputs, kOldVariance, kPriorMean, kPrior, kGuess, kSizes, kGram, kInformation };
enum { kMean = kOwnResults, kCovariance, kNewMean, kNewVariance, kError, kVariance };
enum { kHasPriorMeans = kFurtherNumbers, kIsSummed };

struct HalfSweep : Plain {
  static constexpr bool kReturns = true;
  struct Shared : Targets {
    Tile regressors, gains;
    Real precisions[32], pulls[32];
    Real guess[R], kept[R];  // The second is the move from the guess, which has digits that their sum has lost.
    Square::Rows rows;
  };
  Shared& shared;
  Sums<true> sums;

  INLINE void begin(int line) {
    if (threadIdx.x < R) shared.guess[threadIdx.x] = call.input(kGuess)[Index(line) * R + threadIdx.x];
  }

  // On a mesh a line's entries lie on several devices, so their sums are given.
  INLINE bool is_summed() const { return call.number(kIsSummed); }

  INLINE void sum(const Visit& visit) {
    const Site site = Site::read(call, visit, shared, shared.regressors);
    if (threadIdx.x < 32) {
      shared.precisions[threadIdx.x] = site.precision;
      shared.pulls[threadIdx.x] = site.precision * (site.value - shared.regressors.dot(threadIdx.x, shared.guess));
    }
    __syncthreads();
    sums.add_outer(shared.regressors, shared.regressors, shared.precisions, visit.count);
    sums.add_vectors([&](int slot, int k) { return shared.pulls[slot] * shared.regressors.at[slot][k]; }, visit.count);
  }

  INLINE void finish(int line) {
    // The prior's precision, its covariance's Cholesky factor, and whether it is too near singular for the first.
    const Real *const precision = call.input(kPrior), *const root = precision + R * R;
    const bool must_whiten = root[R * R] != 0;
    const Real size = call.input(kSizes)[line], width = size * size;
    Real* const covariance = call.result(kCovariance) + Index(line) * R * R;
    Square& matrix = sums.matrix;
    if (is_summed()) matrix.add(call.input(kGram) + Index(line) * R * R);

    const auto is_fixed = [=](int i, int j) { return root[i * R + i] == 0 || root[j * R + j] == 0; };
    if (must_whiten) matrix.transform([=](int i, int j) { return root[j * R + i]; }, covariance);
    matrix.each([=](Real& x, int i, int j) {
      x = is_fixed(i, j) ? i == j : width * x + (must_whiten ? i == j : precision[i * R + j]);
    });
    matrix.invert(shared.rows);
    if (must_whiten) matrix.transform([=](int i, int j) { return root[i * R + j]; }, covariance);
    matrix.each([=](Real& x, int i, int j) { x = is_fixed(i, j) ? 0 : width * x; });
    matrix.store(covariance);

    const int own = threadIdx.x;
    Real *const distance = shared.rows[0], *const information = shared.rows[1];
    const auto times = [=](const Real* square, const Real* vector) {
      Real sum = 0;
      for (int k = 0; k < R; ++k) sum += square[k * R + own] * vector[k];
      return sum;
    };
    const Real* const prior_mean = call.input(kPriorMean) + (call.number(kHasPriorMeans) ? Index(line) * R : 0);
    if (own < R) distance[own] = (size * prior_mean[own] - shared.guess[own]) / width;
    __syncthreads();
    if (own < R) {
      information[own] = times(precision, distance) + (is_summed() ? call.input(kInformation)[Index(line) * R + own] : sums.vector);
    }
    __syncthreads();
    if (own < R) shared.kept[own] = times(covariance, information);
    if (own < R) call.result(kMean)[Index(line) * R + own] = shared.guess[own] + shared.kept[own];
  }

  // The new cavities may be where the old ones were.
  INLINE void return_to(int line, const Visit& visit) {
    const Real damping = *call.input(kDamping);
    const Real* const old_means = call.input(kOldMean) + Index(visit.first) * R;
    Real old[Tile::kTurns];
    Tile::each([&](int slot, int k, int turn) { old[turn] = shared.of[slot] < 0 ? 0 : old_means[slot * R + k]; });

    const Site site = Site::read(call, visit, shared, shared.regressors);
    const Tile& regressors = shared.regressors;
    shared.gains.set_product(regressors, call.result(kCovariance) + Index(line) * R * R);
    if (visit.is_slot) {
      const int own = threadIdx.x, slot = visit.slot();
      const Real surprise = site.value - regressors.dot(own, shared.guess);
      const LeftOut out(site, regressors.dot(own, shared.gains.at[own]), surprise - regressors.dot(own, shared.kept));
      shared.pulls[own] = site.precision * out.error;
      call.result(kNewVariance)[slot] = visit.is_entry ? out.added + damping * (call.input(kOldVariance)[slot] - out.added) : 0;
      call.result(kError)[slot] = visit.is_entry ? out.error : 0;
      call.result(kVariance)[slot] = visit.is_entry ? site.variance + out.added : 0;
    }
    __syncthreads();
    Real* const new_means = call.result(kNewMean) + Index(visit.first) * R;
    Tile::each([&](int slot, int k, int turn) {
      if (slot >= visit.count) return;
      const Real fresh = shared.guess[k] + shared.kept[k] - shared.gains.at[slot][k] * shared.pulls[slot];
      new_means[slot * R + k] = shared.of[slot] < 0 ? 0 : fresh + damping * (old[turn] - fresh);
    });
  }
};

KERNEL { run_on_lines<HalfSweep>(arguments); }
