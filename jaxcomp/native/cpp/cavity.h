// Half an iteration of belief propagation. kernels/cavity.py defines it and explains the steps.
//
// It takes as many lines at a time as a register has lanes. Their entries fill the lanes to sum each line's Gram matrix,
// then the lines themselves do to invert those, and then the entries again.
#pragma once

#include "inverse.h"
#include "squares.h"
#include "tiles.h"

namespace jaxcomp {

// Turns Gram matrices into covariances, under a Gaussian prior.
template <class T>
class Regression {
 public:
  const Squares<T> squares;

  Regression(Index rank, const T* prior_covariance) : squares(rank), rank(rank), root(rank * rank), precision(rank * rank) {
    cholesky(prior_covariance, Matrix<T>(root.data(), rank), rank);
    for (Index a = 0; a < rank; ++a) {
      for (Index b = 0; b < rank; ++b) squares[a][b] = Pack<T>{} + prior_covariance[a * rank + b];
    }
    squares.invert();
    for (Index a = 0; a < rank; ++a) {
      for (Index b = 0; b < rank; ++b) precision[a * rank + b] = squares[a][b][0];
      must_whiten |= !(squares[a][a][0] * prior_covariance[a * rank + a] < kMostDependence);
    }
  }

  NOINLINE void find_covariances() const {
    if (must_whiten) {
      squares.transform({root.data(), rank});
      for (Index a = 0; a < rank; ++a) squares[a][a] += 1;
      return squares.invert(root.data());
    }
    for (Index a = 0; a < rank; ++a) {
      for (Index b = 0; b <= a; ++b) squares[a][b] += precision[a * rank + b];
    }
    squares.invert();
  }

 private:
  // The most by which the other components may shrink one's variance, for the prior's inverse to keep its digits.
  static constexpr T kMostDependence = 16;

  const Index rank;
  std::vector<T> root, precision;
  bool must_whiten = false;  // which costs five times as much, and takes any prior
};

template <class T>
class HalfSweep {
 public:
  HalfSweep(const Task& task, Index rank) : task(task), rank(rank) {}

  void run() {
    Range group{0, 0}, slots[kLanes<T>];
    const auto finish = [&] {
      const Index count = group.end - group.begin, end = slots[count - 1].end;
      Range own[kLanes<T>];
      tiles.clear(end - slots[0].begin, count);
      for (Index k = 0; k < count; ++k) own[k] = sum(group.begin + k, slots[k], sums.from(k * (rank + 1)));
      regress(group);
      for (Index k = 0; k < count; ++k) leave_each_out(group.begin + k, own[k]);
      group.begin = group.end;
    };
    side.for_each_line(task, lines, [&](Index line, Range own) {
      group = {group.begin == group.end ? line : group.begin, line + 1};
      slots[line - group.begin] = own;
      if (group.end - group.begin == kLanes<T>) finish();
    });
    if (group.begin < group.end) finish();
  }

 private:
  const Task& task;
  const Index rank, lines = task.output_length(0, 0);
  const Side side{task, task.length(3, 0) * task.length(3, 1)};

  const T* const values = task.input<T>(4, side.slots);
  Messages<T> crossing{task, 5, rank, side};
  const Matrix<T> old_mean{task.input<T>(7, side.slots * rank), rank};
  const T* const old_variance = task.input<T>(8, side.slots);
  const bool has_own_priors = task.size<T>(9) > rank;
  const Matrix<T> prior_means{task.input<T>(9, (has_own_priors ? lines : 1) * rank), has_own_priors * rank};
  const Regression<T> regression{rank, task.input<T>(10, rank * rank)};
  const Precision<T> site{task, 11, side};
  const T damping = *task.input<T>(12, 1);
  // On a mesh a line's entries lie on several devices, so their sums are given.
  const bool is_summed = task.inputs.size() > 13;

  const Matrix<T> means{task.output<T>(0, lines * rank), rank};
  const Matrix<T> covariances{task.output<T>(1, lines * rank * rank), rank * rank};
  const Matrix<T> new_mean{task.output<T>(2, side.slots * rank), rank};  // may be the old, as may the variance
  T* const new_variance = task.output<T>(3, side.slots);
  T* const errors = task.output<T>(4, side.slots);
  T* const uncertainties = task.output<T>(5, side.slots);

  // An entry's numbers are its regressor and then these.
  enum { kSurprise, kPrecision, kVariance, kFurther };
  Tiles<T> tiles{side, rank + kFurther};
  const Scratch<T> panel{rank + 1, kPanel * kLanes<T>};
  // For each line its Gram matrix, with the information as a last column.
  const Scratch<T> sums{kLanes<T> * (rank + 1), rank + 1 + kSpare};
  const T least_unexplained = least_unexplained_share<T>();

  NOINLINE Range sum(Index line, Range slots, Matrix<T> gram) {
    const Index rank = this->rank;
    const Range own = tiles.add(slots, [&](Index slot) INLINED {
      std::fill_n(new_mean[slot], rank, 0);
      new_variance[slot] = errors[slot] = uncertainties[slot] = 0;
    });
    const Matrix<T> regressors = tiles.numbers(0), further = tiles.numbers(rank), weighted = panel;
    const T* prior_mean = prior_means[line];
    std::fill_n(gram.data, (rank + 1) * gram.stride, 0);
    for (Index first = own.begin; first < own.end; first += kPanel) {
      const Index count = std::min(kPanel, own.end - first);
      for (Index t = first; t < first + count; ++t) {
        crossing.ask_after(tiles[t]);
        const Pack<T> variance = Rows<T>(crossing.variance, tiles.twins(t))[0], given = site.in(tiles[t]);
        packs(further[kVariance])[t] = variance, packs(further[kPrecision])[t] = given / (1 + given * variance);
      }
      for (Index k = 0, t = first; k < count; ++k, ++t) {
        const Pack<T> weight = packs(further[kPrecision])[t] * tiles.count(t);
        Pack<T> surprise = tiles[t].read(values);
        Rows<T>(crossing.mean, tiles.twins(t)).read({0, rank}, [&](Index a, Pack<T> x) INLINED {
          packs(regressors[a])[t] = x, packs(weighted[a])[k] = weight * x, surprise -= prior_mean[a] * x;
        });
        packs(further[kSurprise])[t] = surprise;
      }
      if (!is_summed) add_inners(gram, rank, rank + 1, weighted, regressors.from(0, first * kLanes<T>), count, kUpper);
    }
    return own;
  }

  NOINLINE void regress(Range group) {
    const Squares<T>& squares = regression.squares;
    Pack<T> information[kMaxRank], mean[kMaxRank];
    if (is_summed) {
      squares.read(Rows<T>({task.input<T>(13, lines * rank * rank), rank * rank}, group), rank);
      Rows<T>({task.input<T>(14, lines * rank), rank}, group).read({0, rank}, [&](Index a, Pack<T> x) { information[a] = x; });
    } else {
      const Rows<T> own({sums.data, (rank + 1) * sums.stride}, {0, group.end - group.begin});
      squares.read(own, sums.stride);
      for (Index a = 0; a < rank; ++a) information[a] = own[a * sums.stride + rank];
    }
    regression.find_covariances();
    squares.write(Rows<T>(covariances, group));
    Rows<T>(prior_means, group).read({0, rank}, [&](Index a, Pack<T> x) { mean[a] = x; });
    Rows<T>(means, group).write(rank, [&](Index a) INLINED {
      Pack<T> move{};
      for (Index b = 0; b < rank; ++b) move += squares[a][b] * information[b];
      return mean[a] + move;
    });
  }

  NOINLINE void leave_each_out(Index line, Range own) {
    const Index rank = this->rank;
    const T damping = this->damping, *mean = means[line];
    const Matrix<T> regressors = tiles.numbers(0), further = tiles.numbers(rank), gains = panel;
    for (Index first = own.begin; first < own.end; first += kPanel) {
      const Index count = std::min(kPanel, own.end - first);
      apply<T>(gains, {covariances[line], rank}, regressors.from(0, first * kLanes<T>), rank, count);
      // Three tiles at a time, so that no sum waits for its last term.
      Pack<T> explained[kPanel], predicted[kPanel], steps[kPanel];
      for (Index k = 0; k < count; k += 3) {
        Pack<T> of_gain[3] = {}, of_mean[3] = {};
        for (Index a = 0; a < rank; ++a) {
          const Pack<T>*x = packs(regressors[a]) + first + k, *gain = packs(gains[a]) + k;
          UNROLLED for (int i = 0; i < 3; ++i) of_gain[i] += gain[i] * x[i], of_mean[i] += mean[a] * x[i];
        }
        UNROLLED for (int i = 0; i < 3; ++i) explained[k + i] = at_least(of_gain[i], T(0)), predicted[k + i] = of_mean[i];
      }
      for (Index k = 0, t = first; k < count; ++k, ++t) {
        const Tile<T> tile = tiles[t];
        const Pack<T> precision = packs(further[kPrecision])[t];
        const Pack<T> inverse = 1 / at_least(1 - precision * explained[k], least_unexplained);
        const Pack<T> error = (tile.read(values) - predicted[k]) * inverse, added = explained[k] * inverse;
        tile.write(new_variance, added + damping * (tile.read(old_variance) - added));
        tile.write(errors, error), tile.write(uncertainties, packs(further[kVariance])[t] + added);
        steps[k] = precision * error;
      }
      for (Index k = 0; k < count; ++k) {
        const Index* slots = tiles[first + k].slots;
        const auto cavity = [&, step = steps[k]](Index a) INLINED { return mean[a] - step * packs(gains[a])[k]; };
        Rows<T>(new_mean, slots).blend(rank, cavity, damping, Rows<T>(old_mean, slots));
      }
    }
  }
};

}  // namespace jaxcomp
