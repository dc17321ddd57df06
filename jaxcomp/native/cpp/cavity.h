// Half an iteration of belief propagation, one line at a time. kernels/cavity.py defines it and explains the steps.
#pragma once

#include "entries.h"
#include "inverse.h"
#include "squares.h"

namespace jaxcomp {

// The sites' precision: one number for all entries, or one in each slot.
template <class T>
struct Precision {
  const Index stride;
  const T* const values;

  INLINE Precision(const Task& task, int input, const Side& side)
      : stride(task.size<T>(input) > 1), values(task.input<T>(input, stride ? side.slots : 1)) {}
  INLINE T operator[](Index slot) const { return values[slot * stride]; }
};

// The crossing lines' messages lie all over memory. They are asked for while the line before is being worked on.
template <class S, class T = typename S::T>
struct Messages {
  static constexpr Index kMostAhead = 128 << 10;  // bytes, which the second-level cache can spare

  const S& space;
  const Side& side;
  const Matrix<T> mean;
  const T* const variance;
  const Index reach = kMostAhead / (space.rank * sizeof(T) + 2 * kCacheLine);
  Index asked = 0;  // the first slot that has not been

  INLINE Messages(const Task& task, int input, const S& space, const Side& side)
      : space(space), side(side), mean(task.input<T>(input, side.targets * space.rank), space.rank),
        variance(task.input<T>(input + 1, side.targets)) {}

  INLINE void ask_for_one_before(Index end) {
    if (asked >= std::min(end, side.slots)) return;
    const Index target = side.index[asked++];
    space.prefetch(mean[target]), __builtin_prefetch(variance + target);
  }
  INLINE void keep_ahead_of(Index slot) {
    if (asked >= slot + Side::kLookAhead) return;
    asked = slot + Side::kLookAhead - 1;
    ask_for_one_before(side.slots);
  }
};

// Turns the Gram matrix of a line's entries into its covariance, under a Gaussian prior.
template <class S, class T = typename S::T>
struct Regression {
  // The most by which the other components may shrink one's variance, for the prior's inverse to keep its digits.
  static constexpr T kMostDependence = 16;

  Inverter<S> inverter;
  std::vector<T> numbers;
  const Matrix<T> gram = inverter.square, root;
  const Scratch<T> precision, spare;
  bool must_whiten = false;  // which costs five times as much, and takes any prior

  NOINLINE Regression(const S& space, const T* prior_covariance)
      : inverter(space), numbers(space.rank * space.rank), root(numbers.data(), space.rank),
        precision(space.rank, space.rank), spare(space.rank, space.rank) {
    cholesky(prior_covariance, root, space.rank);
    for (Index a = 0; a < space.rank; ++a) {
      for (Index b = 0; b < space.rank; ++b) spare[a][b] = root[b][a];
    }
    multiply(space, gram, root, space.rank, spare);
    inverter.invert(precision);
    for (Index a = 0; a < space.rank; ++a) must_whiten |= !(precision[a][a] * space.dot(root[a], root[a]) < kMostDependence);
  }

  NOINLINE void find(Matrix<T> covariance) {
    const S space = inverter.space;
    if (must_whiten) {
      mirror(space, gram);
      multiply(space, spare, gram, space.rank, root);
      inner(space, gram, root, spare, space.rank, kSet, kSymmetric<S>);
      for (Index a = 0; a < space.rank; ++a) gram[a][a] += 1;
      return inverter.invert(covariance, root.data);
    }
    for (Index a = 0; a < space.rank; ++a) {
      space.write(gram[a], [&](Index at) INLINED { return S::load(gram[a] + at) + S::load(precision[a] + at); });
    }
    inverter.invert(covariance);
  }
};

template <class S, class T = typename S::T>
void half_sweep(const Task& task, const S space) {
  const Index lines = task.output_length(0, 0), rank = space.rank;
  const Side side(task, task.length(3, 0) * task.length(3, 1));
  const T* values = task.input<T>(4, side.slots);
  Messages<S> crossing(task, 5, space, side);
  const Matrix<T> old_mean(task.input<T>(7, side.slots * rank), rank);
  const T* old_variance = task.input<T>(8, side.slots);
  const bool has_own_priors = task.size<T>(9) > rank;
  const Matrix<T> prior_means(task.input<T>(9, (has_own_priors ? lines : 1) * rank), has_own_priors * rank);
  Regression<S> regression(space, task.input<T>(10, rank * rank));
  const Precision<T> site(task, 11, side);
  const T damping = *task.input<T>(12, 1);
  // On a mesh a line's entries lie on several devices, so their sums are given.
  const bool is_summed = task.inputs.size() > 13;
  const Matrix<T> grams(is_summed ? task.input<T>(13, lines * rank * rank) : nullptr, rank);
  const Matrix<T> pulls(is_summed ? task.input<T>(14, lines * rank) : nullptr, rank);
  const Matrix<T> means(task.output<T>(0, lines * rank), rank), covariances(task.output<T>(1, lines * rank * rank), rank);
  const Matrix<T> new_mean(task.output<T>(2, side.slots * rank), rank);  // may be the old, as may the variance
  T *new_variance = task.output<T>(3, side.slots), *errors = task.output<T>(4, side.slots);
  T* uncertainties = task.output<T>(5, side.slots);

  const T least_unexplained = std::pow(std::numeric_limits<T>::epsilon(), T(0.75));
  const Scratch<T> memory(kTile + rank + 1, rank);
  const Matrix<T> tile = memory, covariance = memory.from(kTile);
  T* const pull = memory[kTile + rank];
  Scratch<T> all_regressors(kTile, rank);
  Scratch<Index> all_places(kTile, 1);
  Scratch<T> all_weights(kTile, 2);

  side.for_each_line(task, lines, [&](Index line, Range slots) INLINED {
    const Index most = slots.end - slots.begin;
    all_regressors.reserve(most), all_places.reserve(most), all_weights.reserve(most);
    const Matrix<T> regressors = all_regressors;
    Index* const places = all_places.data;
    T *const variances = all_weights.data, *const weights = variances + most;
    const T* prior_mean = prior_means[line];

    // The line's posterior.
    typename S::Sum sum;
    space.clear(sum);
    Index count = 0, slot = slots.begin;
    for (Update update = kSet; update == kSet || slot < slots.end; update = kAdd) {
      const Index first = count;
      for (; slot < slots.end && count < first + kTile; ++slot) {
        crossing.keep_ahead_of(slot);
        if (!side.mask[slot]) {
          space.clear(new_mean[slot]);
          new_variance[slot] = errors[slot] = uncertainties[slot] = 0;
          continue;
        }
        const Index target = side.target(slot);
        const T variance = crossing.variance[target], precision = site[slot] / (1 + site[slot] * variance);
        const T *regressor = crossing.mean[target], surprise = values[slot] - space.dot(prior_mean, regressor);
        T *plain = regressors[count], *weighted = tile[count - first];
        space.add(sum, [&](Index at) INLINED {
          const auto numbers = S::load(regressor + at), scaled = precision * numbers;
          return S::store(plain + at, numbers), S::store(weighted + at, scaled), surprise * scaled;
        });
        places[count] = slot, variances[count] = variance, weights[count++] = precision;
      }
      if (!is_summed) inner(space, regression.gram, tile, regressors.from(first), count - first, update, kSymmetric<S>);
    }
    is_summed ? space.copy(pull, pulls[line]) : space.copy(pull, sum);
    for (Index a = 0; is_summed && a < rank; ++a) space.copy(regression.gram[a], grams[line * rank + a]);
    regression.find(covariance);
    T* const mean = means[line];
    for (Index a = 0; a < rank; ++a) {
      mean[a] = prior_mean[a] + space.dot(covariance[a], pull);
      space.copy(covariances[line * rank + a], covariance[a]);
    }

    // The same without each entry.
    constexpr Index kRows = S::kIsWide ? 24 : 12;  // whole tiles of a product, between which the reads are spread
    for (Index first = 0; first < count; first += kRows) {
      const Index size = std::min(kRows, count - first);
      const Matrix<T> gains = tile;
      multiply(space, gains, regressors.from(first), size, covariance);
      T products[kRows][2];  // of each regressor with its gain and with the mean
      for (Index k = 0; k < size; k += 2) {
        const T* rows[] = {regressors[first + k], regressors[std::min(first + k + 1, count - 1)]};
        space.template sum_up<4>(products[k], [&](int i, Index at) INLINED {
          return S::load(rows[i / 2] + at) * S::load((i % 2 ? mean : gains[k + i / 2]) + at);
        });
      }
      for (Index k = 0; k < size; ++k) {
        crossing.ask_for_one_before(slots.end + crossing.reach);
        const Index slot = places[first + k];
        const T precision = weights[first + k], explained = std::max(products[k][0], T(0));
        const T inverse = 1 / std::max(1 - precision * explained, least_unexplained);
        const T error = (values[slot] - products[k][1]) * inverse, added = explained * inverse, step = precision * error;
        space.prefetch(old_mean[slot + kRows]);
        space.write(new_mean[slot], [&](Index at) INLINED {
          const auto cavity = S::load(mean + at) - step * S::load(gains[k] + at);
          return cavity + damping * (S::load(old_mean[slot] + at) - cavity);
        });
        new_variance[slot] = added + damping * (old_variance[slot] - added);
        errors[slot] = error, uncertainties[slot] = variances[first + k] + added;
      }
    }
  });
}

}  // namespace jaxcomp
