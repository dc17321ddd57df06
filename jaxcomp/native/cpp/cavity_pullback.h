// Half an iteration in reverse mode. kernels/cavity_pullback.py defines it and explains the steps.
#pragma once

#include "cavity.h"

namespace jaxcomp {

template <class S, class T = typename S::T>
void pull_half_sweep(const Task& task, const S space) {
  const Index lines = task.length(9, 0), rank = space.rank;
  const Side side(task, task.length(3, 0) * task.length(3, 1));
  const Index slots = side.slots, targets = side.targets;
  const auto input = [&](int number, Index rows) { return Matrix<T>(task.input<T>(number, rows * rank), rank); };
  const auto output = [&](int number, Index rows) { return Matrix<T>(task.output<T>(number, rows * rank), rank); };
  const std::uint8_t* crossing_mask = task.input<std::uint8_t>(3, targets);
  const T* values = task.input<T>(4, slots);
  Messages<S> crossing(task, 5, space, side);
  const Precision<T> site(task, 7, side);
  const T damping = *task.input<T>(8, 1);
  const Matrix<T> means = input(9, lines), covariances = input(10, lines * rank);
  const Matrix<T> d_means = input(11, lines), d_covariances = input(12, lines * rank), d_cavities = input(13, slots);
  const T* d_cavity_variances = task.input<T>(14, slots);
  const T *d_errors = task.input<T>(15, slots), *d_uncertainties = task.input<T>(16, slots);
  T *d_values = task.output<T>(0, slots), *d_crossing_variance = task.output<T>(2, targets);
  T *d_site = task.output<T>(3, slots), *d_old_variance = task.output<T>(7, slots);  // may be input 14
  const Matrix<T> d_crossing_mean = output(1, targets), d_informations = output(4, lines);
  const Matrix<T> d_grams = output(5, lines * rank), d_old_mean = output(6, slots);  // may be input 13

  // Each entry has one slot on the other side, so no two threads write to the same.
  for (auto [target, end] = task.share(targets); target < end; ++target) {
    if (!crossing_mask[target]) space.clear(d_crossing_mean[target]), d_crossing_variance[target] = 0;
  }

  const T least_unexplained = std::pow(std::numeric_limits<T>::epsilon(), T(0.75));
  struct Entry {
    Index slot;
    T share, precision, residual, d_residual, d_precision;  // `share` of the site's precision
  };
  std::vector<Entry> entries;
  Scratch<T> regressors(kTile, rank), d_regressors(kTile, rank);
  const Scratch<T> gains(kTile, rank), d_gains(kTile, rank), d_covariance(rank, rank), spare(rank, rank), d_mean(1, rank);

  side.for_each_line(task, lines, [&](Index line, Range own) INLINED {
    entries.resize(std::max<Index>(entries.size(), own.end - own.begin));
    regressors.reserve(own.end - own.begin), d_regressors.reserve(own.end - own.begin);
    Index count = 0;
    for (Index slot = own.begin; slot < own.end; ++slot) {
      crossing.keep_ahead_of(slot);
      if (side.mask[slot]) {
        entries[count].slot = slot, entries[count].share = 1 / (1 + site[slot] * crossing.variance[side.target(slot)]);
        space.copy(regressors[count++], crossing.mean[side.target(slot)]);
      } else {
        space.clear(d_old_mean[slot]);
        d_old_variance[slot] = d_values[slot] = d_site[slot] = 0;
      }
    }

    const T* mean = means[line];
    const Matrix<T> covariance = covariances.from(line * rank), d_gram = d_grams.from(line * rank);
    for (Index a = 0; a < rank; ++a) space.copy(d_covariance[a], d_covariances[line * rank + a]);
    typename S::Sum sum;
    space.clear(sum), space.add(sum, [&](Index at) INLINED { return S::load(d_means[line] + at); });

    // Back through leaving each entry out.
    for (Index first = 0; first < count; first += kTile) {
      const Index size = std::min(kTile, count - first);
      multiply(space, gains, regressors.from(first), size, covariance);
      for (Index k = 0; k < size; ++k) {
        Entry& entry = entries[first + k];
        const Index slot = entry.slot;
        const T *regressor = regressors[first + k], *gain = gains[k], *d_cavity = d_cavities[slot];
        const T precision = site[slot] * entry.share, fresh = 1 - damping;
        const T explained = std::max(space.dot(gain, regressor), T(0)), residual = values[slot] - space.dot(mean, regressor);
        const T unexplained = 1 - precision * explained, inverse = 1 / std::max(unexplained, least_unexplained);
        const T error = residual * inverse, added = explained * inverse;

        const T along = fresh * space.dot(d_cavity, gain);
        const T d_added = fresh * d_cavity_variances[slot] + d_uncertainties[slot];
        const T d_residual = (d_errors[slot] - precision * along) * inverse;
        const T d_unexplained = unexplained > least_unexplained ? -d_residual * error - d_added * added * inverse : 0;
        const T d_explained = d_added * inverse - precision * d_unexplained;
        space.write(d_regressors[first + k], [&](Index at) INLINED { return d_explained * S::load(gain + at); });
        space.add(sum, [&](Index at) INLINED {
          const auto d_new = fresh * S::load(d_cavity + at), numbers = S::load(regressor + at);
          return S::store(d_gains[k] + at, d_explained * numbers - precision * error * d_new), d_new - d_residual * numbers;
        });
        space.write(d_old_mean[slot], [&](Index at) INLINED { return damping * S::load(d_cavity + at); });
        d_old_variance[slot] = damping * d_cavity_variances[slot];
        entry = {slot, entry.share, precision, residual, d_residual, -error * along - explained * d_unexplained};
        space.prefetch(d_crossing_mean[side.target(slot)]), __builtin_prefetch(d_crossing_variance + side.target(slot));
      }
      inner(space, d_covariance, d_gains, regressors.from(first), size, kAdd);
      Product<T, S::kLanes>{d_regressors.from(first), d_gains, covariance, size, rank, rank, kAdd}.run();
    }

    // Back through the line's posterior.
    space.copy(d_mean[0], sum);
    multiply(space, d_informations.from(line), d_mean, 1, covariance);
    for (Index a = 0; a < rank; ++a) {
      for (Index b = 0; b <= a; ++b) d_covariance[a][b] = d_covariance[b][a] = -(d_covariance[a][b] + d_covariance[b][a]) / 2;
    }
    multiply(space, spare, d_covariance, rank, covariance), multiply(space, d_gram, covariance, rank, spare);
    for (Index first = 0; first < count; first += kTile) {
      const Index size = std::min(kTile, count - first);
      const Matrix<T> turned = gains;
      multiply(space, turned, regressors.from(first), size, d_gram);
      for (Index k = 0; k < size; ++k) {
        crossing.ask_for_one_before(own.end + crossing.reach);
        const Entry entry = entries[first + k];
        const T *regressor = regressors[first + k], *d_information = d_informations[line];
        const T pulled = space.dot(d_information, regressor), d_value = entry.d_residual + entry.precision * pulled;
        const T d_precision = entry.d_precision + pulled * entry.residual + space.dot(turned[k], regressor);
        space.write(d_crossing_mean[side.target(entry.slot)], [&](Index at) INLINED {
          const auto weighted = entry.residual * S::load(d_information + at) + T(2) * S::load(turned[k] + at);
          return S::load(d_regressors[first + k] + at) - d_value * S::load(mean + at) + entry.precision * weighted;
        });
        d_values[entry.slot] = d_value, d_site[entry.slot] = d_precision * entry.share * entry.share;
        d_crossing_variance[side.target(entry.slot)] = d_uncertainties[entry.slot] - d_precision * entry.precision * entry.precision;
      }
    }
  });
}

}  // namespace jaxcomp
