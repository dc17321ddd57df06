// Half an iteration of belief propagation. kernels/cavity.py defines it and explains the steps.
#pragma once

#include "groups.h"
#include "inverse.h"
#include "squares.h"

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

  // x ← the prior's precision times x, by substitution, which keeps its digits under any prior.
  NOINLINE void divide_by_prior(Pack<T>* x) const {
    const Matrix<T> root(this->root.data(), rank);
    const auto eliminate = [&](Index a) INLINED { return x[a] *= root[a][a] == 0 ? 0 : 1 / root[a][a]; };
    for (Index a = 0; a < rank; ++a) {
      const Pack<T> known = eliminate(a);
      for (Index b = a + 1; b < rank; ++b) x[b] -= root[b][a] * known;
    }
    for (Index a = rank - 1; a >= 0; --a) {
      const Pack<T> known = eliminate(a);
      for (Index b = 0; b < a; ++b) x[b] -= root[a][b] * known;
    }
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
    Group<T>::for_each(task, side, lines, [&](const Group<T>& group) {
      entries.reserve(group.steps);
      Rows<T>(group.lines, rank).read(guesses, rank, vectors[0]);
      for (Index first = 0; first == 0 || first < group.steps; first += kPanel) sum(group, first);
      regress(group);
      for (Index first = 0; first < group.steps; first += kPanel) leave_each_out(group, first);
      group.for_each_gap([&](Range gap) {
        std::fill(new_mean + gap.begin * rank, new_mean + gap.end * rank, 0);
        for (Index slot = gap.begin; slot < gap.end; ++slot) new_variance[slot] = errors[slot] = uncertainties[slot] = 0;
      });
    });
  }

 private:
  using P = Pack<T>;

  const Task& task;
  const Index rank, lines = task.output_length(0, 0);
  const Side side{task, task.length(3, 0) * task.length(3, 1)};

  const T* const values = task.input<T>(4, side.slots);
  const Messages<T> crossing{rank, task.input<T>(5, side.targets * rank), task.input<T>(6, side.targets)};
  const T* const old_mean = task.input<T>(7, side.slots * rank);
  const T* const old_variance = task.input<T>(8, side.slots);
  const bool has_own_priors = task.size<T>(9) > rank;
  const T* const prior_means = task.input<T>(9, (has_own_priors ? lines : 1) * rank);
  const Regression<T> regression{rank, task.input<T>(10, rank * rank)};
  const Precision<T> site{task, 11, side};
  const T damping = *task.input<T>(12, 1);
  const T* const guesses = task.input<T>(13, lines * rank);
  const T* const sizes = task.input<T>(14, lines);
  // On a mesh a line's entries lie on several devices, so their sums are given.
  const bool is_summed = task.inputs.size() > 15;

  T* const means = task.output<T>(0, lines * rank);
  T* const covariances = task.output<T>(1, lines * rank * rank);
  T* const new_mean = task.output<T>(2, side.slots * rank);  // may be the old, as may the variance
  T* const new_variance = task.output<T>(3, side.slots);
  T* const errors = task.output<T>(4, side.slots);
  T* const uncertainties = task.output<T>(5, side.slots);

  // A step's row holds the regressor and then these.
  enum { kResidual, kPrecision, kVariance, kFurther };
  Packed<T> entries{0, rank + kFurther};
  // First the Gram matrix, with the information as a last row. Then the covariance, with the mean's move as a last column.
  const Squares<T>& squares = regression.squares;
  const Packed<T> gains{kPanel, rank + 1}, vectors{2, rank};
  const T least_unexplained = least_unexplained_share<T>();

  NOINLINE void sum(const Group<T>& group, Index first) const {
    const Index rank = this->rank, count = std::min(kPanel, group.steps - first);
    const Messages<T> crossing = this->crossing;
    const P* const guess = vectors[0];
    for (Index step = first; step < first + count; ++step) {
      P* const further = entries[step] + rank;
      group.ask_for_slots(step, rank, old_mean, values, site.differs ? site.values : values, old_variance, errors, uncertainties);
      const P variance = crossing.read(group, step, entries[step]);
      const Rows<T> slots(group.slots(step), 1);
      const P given = site.in(slots);
      // Two sums, so that neither waits for its last term.
      const P* const regressor = entries[step];
      P residual = slots.get(values), rest = rank % 2 ? guess[rank - 1] * regressor[rank - 1] : P{};
      for (Index a = 0; a + 1 < rank; a += 2) residual -= guess[a] * regressor[a], rest += guess[a + 1] * regressor[a + 1];
      further[kResidual] = residual - rest, further[kVariance] = variance;
      further[kPrecision] = group.keep(step, given / (1 + given * variance));
    }
    const Matrix<P> panel = entries.from(first);
    if (is_summed) return;
    LaneProduct<P>{squares, panel.transposed(), panel, rank + 1, rank, count, first ? kAdd : kSet}.run_lower(panel[0] + rank + kPrecision);
  }

  NOINLINE void regress(const Group<T>& group) const {
    const Index rank = this->rank;
    const Matrix<P> square = squares;
    P *const mean = vectors[0], *const information = vectors[1];
    Rows<T>(group.lines, has_own_priors * rank).read(prior_means, rank, information);
    const P size = Rows<T>(group.lines, 1).get(sizes), width = size * size, narrowness = 1 / width;
    for (Index a = 0; a < rank; ++a) information[a] = (size * information[a] - mean[a]) * narrowness;
    regression.divide_by_prior(information);
    if (is_summed) {
      squares.read(group.lines, task.input<T>(15, lines * rank * rank));
      Rows<T>(group.lines, rank).read(task.input<T>(16, lines * rank), rank, square[rank]);
    }
    for (Index a = 0; a < rank; ++a) information[a] += square[rank][a];
    bool is_even = true;
    for (int lane = 0; lane < kLanes<T>; ++lane) is_even &= size[lane] == 1;
    const auto widen = [&](bool is_whole) INLINED {
      for (Index a = 0; a < rank && !is_even; ++a) {
        for (Index b = 0; b < (is_whole ? rank : a + 1); ++b) square[a][b] *= width;
      }
    };
    widen(false), regression.find_covariances(), widen(true);
    squares.write(group.lines, covariances);
    for (Index a = 0; a < rank; ++a) {
      P move{};
      for (Index b = 0; b < rank; ++b) move += square[a][b] * information[b];
      mean[a] += square[a][rank] = move;
    }
    Rows<T>(group.lines, rank).write(means, rank, mean);
    for (Index a = 0; a < rank; ++a) mean[a] *= 1 - damping;
  }

  NOINLINE void leave_each_out(const Group<T>& group, Index first) const {
    const Index rank = this->rank, count = std::min(kPanel, group.steps - first);
    const T damping = this->damping, fresh = 1 - damping;
    const P* const fresh_mean = vectors[0];
    const Matrix<P> panel = entries.from(first), gains = this->gains;
    LaneProduct<P>{gains, panel, squares, count, rank + 1, rank}.run();
    // Three steps at a time, so that no sum waits for its last term.
    P explained[kPanel];
    for (Index k = 0; k < count; k += 3) {
      P sums[3] = {};
      for (Index a = 0; a < rank; ++a) {
        UNROLLED for (int i = 0; i < 3; ++i) sums[i] += gains[k + i][a] * panel[k + i][a];
      }
      UNROLLED for (int i = 0; i < 3; ++i) explained[k + i] = at_least(sums[i], T(0));
    }
    group.for_each_step({first, first + count}, [&](Index step, auto is_active) INLINED {
      const P *const further = panel[step - first] + rank, *const gain = gains[step - first];
      crossing.ask_for(group.next, step);
      const P inverse = 1 / at_least(1 - further[kPrecision] * explained[step - first], least_unexplained);
      const P error = (further[kResidual] - gain[rank]) * inverse, added = explained[step - first] * inverse;
      const Rows<T, decltype(is_active)> slots(group.slots(step), 1, is_active);
      slots.set(new_variance, fresh * added + damping * slots.get(old_variance));
      slots.set(errors, error), slots.set(uncertainties, further[kVariance] + added);
      const auto cavity = [&, length = fresh * further[kPrecision] * error](Index a) INLINED { return fresh_mean[a] - length * gain[a]; };
      Rows<T, decltype(is_active)>(group.slots(step), rank, is_active).write(new_mean, rank, cavity, old_mean, damping);
    });
  }
};

}  // namespace jaxcomp
