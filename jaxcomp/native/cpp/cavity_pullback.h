// Half an iteration in reverse mode. kernels/cavity_pullback.py defines it and explains the steps.
#pragma once

#include "tiles.h"

namespace jaxcomp {

template <class T>
class HalfSweepPullback {
 public:
  HalfSweepPullback(const Task& task, Index rank) : task(task), rank(rank) {}

  void run() {
    // Each entry has one slot on the other side, so no two threads write to the same.
    const std::uint8_t* crossing_mask = task.input<std::uint8_t>(3, side.targets);
    for (auto [target, end] = task.share(side.targets); target < end; ++target) {
      if (!crossing_mask[target]) std::fill_n(d_crossing_mean[target], rank, 0), *d_crossing_variance[target] = 0;
    }
    side.for_each_line(task, lines, [&](Index line, Range slots) {
      tiles.clear(slots.end - slots.begin, 1);
      const Range own = tiles.add(slots, [&](Index slot) INLINED {
        std::fill_n(d_old_mean[slot], rank, 0);
        d_old_variance[slot] = d_values[slot] = d_site[slot] = 0;
      });
      through_leaving_out(line, own.end);
      through_posterior(line);
      through_sums(line, own.end);
    });
  }

 private:
  const Task& task;
  const Index rank, lines = task.length(9, 0);
  const Side side{task, task.length(3, 0) * task.length(3, 1)};

  Matrix<T> input(int number, Index rows) const { return {task.input<T>(number, rows * rank), rank}; }
  Matrix<T> output(int number, Index rows) const { return {task.output<T>(number, rows * rank), rank}; }

  const T* const values = task.input<T>(4, side.slots);
  Messages<T> crossing{task, 5, rank, side};
  const Precision<T> site{task, 7, side};
  const T damping = *task.input<T>(8, 1);
  const Matrix<T> means = input(9, lines), covariances = input(10, lines * rank);
  const Matrix<T> d_means = input(11, lines), d_covariances = input(12, lines * rank), d_cavities = input(13, side.slots);
  const T* const d_cavity_variances = task.input<T>(14, side.slots);
  const T* const d_errors = task.input<T>(15, side.slots);
  const T* const d_uncertainties = task.input<T>(16, side.slots);

  T* const d_values = task.output<T>(0, side.slots);
  const Matrix<T> d_crossing_mean = output(1, side.targets), d_crossing_variance{task.output<T>(2, side.targets), 1};
  T* const d_site = task.output<T>(3, side.slots);
  const Matrix<T> d_informations = output(4, lines), d_grams = output(5, lines * rank);
  const Matrix<T> d_old_mean = output(6, side.slots);  // may be input 13
  T* const d_old_variance = task.output<T>(7, side.slots);  // may be input 14

  // An entry's numbers are its regressor, the cotangent of that, and then these. `kShare` is of the site's precision.
  enum { kShare, kResidual, kDResidual, kDPrecision, kFurther };
  Tiles<T> tiles{side, 2 * rank + kFurther};
  const Scratch<T> gains{rank, kPanel * kLanes<T>}, d_gains{rank + 1, kPanel * kLanes<T>};
  // `d_posterior` is the covariance's cotangent, with the mean's as a last row.
  const Scratch<T> d_posterior{rank + 1, rank + kSpare}, covariance{rank, rank}, product{rank + 1, rank};
  const T least_unexplained = least_unexplained_share<T>();

  NOINLINE void through_leaving_out(Index line, Index count) {
    const Index rank = this->rank;
    const T damping = this->damping, fresh = 1 - damping, *mean = means[line];
    const Matrix<T> regressors = tiles.numbers(0), d_regressors = tiles.numbers(rank), further = tiles.numbers(2 * rank);
    const Matrix<T> gains = this->gains, d_gains = this->d_gains, own = covariances.from(line * rank);
    Pack<T> d_mean[kMaxRank], d_cavity[kMaxRank];
    std::fill_n(d_mean, rank, Pack<T>{});
    for (Index a = 0; a < rank; ++a) std::copy_n(d_covariances[line * rank + a], rank, d_posterior[a]);

    for (Index first = 0; first < count; first += kPanel) {
      const Index size = std::min(kPanel, count - first), start = first * kLanes<T>;
      for (Index t = first; t < first + size; ++t) {
        crossing.ask_after(tiles[t]);
        packs(further[kShare])[t] = 1 / (1 + site.in(tiles[t]) * Rows<T>(crossing.variance, tiles.twins(t))[0]);
        Rows<T>(crossing.mean, tiles.twins(t)).read({0, rank}, [&](Index a, Pack<T> x) INLINED { packs(regressors[a])[t] = x; });
      }
      apply(gains, own, regressors.from(0, start), rank, size);
      for (Index k = 0, t = first; k < size; ++k, ++t) {
        const Tile<T> tile = tiles[t];
        Pack<T> explained{}, along{}, residual = tile.read(values);
        Rows<T>(d_cavities, tile.slots).read({0, rank}, [&](Index a, Pack<T> pull) INLINED {
          const Pack<T> x = packs(regressors[a])[t], gain = packs(gains[a])[k];
          d_cavity[a] = pull, explained += gain * x, along += gain * pull, residual -= mean[a] * x;
        });
        explained = at_least(explained, T(0)), along *= fresh;
        const Pack<T> precision = site.in(tile) * packs(further[kShare])[t], unexplained = 1 - precision * explained;
        const Pack<T> inverse = 1 / at_least(unexplained, least_unexplained), error = residual * inverse;

        const Pack<T> d_cavity_variance = tile.read(d_cavity_variances);
        const Pack<T> d_added = fresh * d_cavity_variance + tile.read(d_uncertainties);
        const Pack<T> d_residual = (tile.read(d_errors) - precision * along) * inverse;
        const Pack<T> unless_held = -d_residual * error - d_added * explained * inverse * inverse;
        const Pack<T> d_unexplained = unexplained > least_unexplained ? unless_held : Pack<T>{};
        const Pack<T> d_explained = d_added * inverse - precision * d_unexplained, step = precision * error, counts = tiles.count(t);
        Rows<T>(d_old_mean, tile.slots).write(rank, [&](Index a) INLINED {
          const Pack<T> x = packs(regressors[a])[t], d_new = fresh * d_cavity[a];
          packs(d_regressors[a])[t] = d_explained * packs(gains[a])[k];
          packs(d_gains[a])[k] = d_explained * x - step * d_new;
          d_mean[a] += counts * (d_new - d_residual * x);
          return damping * d_cavity[a];
        });
        tile.write(d_old_variance, damping * d_cavity_variance);
        packs(further[kResidual])[t] = residual, packs(further[kDResidual])[t] = d_residual;
        packs(further[kDPrecision])[t] = -error * along - explained * d_unexplained;
        for (int lane = 0; lane < kLanes<T>; ++lane) {
          prefetch(d_crossing_mean, tiles.twins(t)[lane]), __builtin_prefetch(d_crossing_variance[tiles.twins(t)[lane]]);
        }
      }
      apply(d_regressors.from(0, start), own, d_gains, rank, size, kAdd);
      for (Index a = 0; a < rank; ++a) packs(d_gains[a])[size - 1] *= tiles.count(first + size - 1);
      add_inners<T>(d_posterior, rank, rank, d_gains, regressors.from(0, start), size, kWhole);
    }
    for (Index a = 0; a < rank; ++a) d_posterior[rank][a] = d_means[line][a] + Wide<T>::total(d_mean[a]);
  }

  NOINLINE void through_posterior(Index line) {
    for (Index a = 0; a < rank; ++a) {
      std::copy_n(covariances[line * rank + a], rank, covariance[a]);
      for (Index b = 0; b <= a; ++b) d_posterior[a][b] = d_posterior[b][a] = -(d_posterior[a][b] + d_posterior[b][a]) / 2;
    }
    const Index cols = (rank + kLanes<T> - 1) / kLanes<T> * kLanes<T>;
    Product<T, kLanes<T>>{product, d_posterior, covariance, rank + 1, cols, rank, kSet}.run();
    Product<T, kLanes<T>>{d_posterior, covariance, product, rank, cols, rank, kSet}.run();
    std::copy_n(product[rank], rank, d_informations[line]);
    for (Index a = 0; a < rank; ++a) std::copy_n(d_posterior[a], rank, d_grams[line * rank + a]);
  }

  NOINLINE void through_sums(Index line, Index count) {
    const Index rank = this->rank;
    const T *mean = means[line], *d_information = d_informations[line];
    const Matrix<T> regressors = tiles.numbers(0), d_regressors = tiles.numbers(rank), further = tiles.numbers(2 * rank);
    const Matrix<T> turned = gains;
    for (Index first = 0; first < count; first += kPanel) {
      const Index size = std::min(kPanel, count - first);
      apply(turned, d_grams.from(line * rank), regressors.from(0, first * kLanes<T>), rank, size);
      for (Index k = 0, t = first; k < size; ++k, ++t) {
        const Tile<T> tile = tiles[t];
        const Pack<T> share = packs(further[kShare])[t], precision = site.in(tile) * share, residual = packs(further[kResidual])[t];
        Pack<T> pulled{}, d_precision = packs(further[kDPrecision])[t];
        for (Index a = 0; a < rank; ++a) {
          const Pack<T> x = packs(regressors[a])[t];
          pulled += d_information[a] * x, d_precision += packs(turned[a])[k] * x;
        }
        d_precision += pulled * residual;
        const Pack<T> d_value = packs(further[kDResidual])[t] + precision * pulled;
        Rows<T>(d_crossing_mean, tiles.twins(t)).write(rank, [&](Index a) INLINED {
          return packs(d_regressors[a])[t] - d_value * mean[a] + precision * (residual * d_information[a] + 2 * packs(turned[a])[k]);
        });
        Rows<T>(d_crossing_variance, tiles.twins(t)).set(0, tile.read(d_uncertainties) - d_precision * precision * precision);
        tile.write(d_values, d_value), tile.write(d_site, d_precision * share * share);
      }
    }
  }
};

}  // namespace jaxcomp
