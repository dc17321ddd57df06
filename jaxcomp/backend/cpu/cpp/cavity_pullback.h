// Half an iteration in reverse mode. kernels/cavity_pullback.py defines it and explains the steps.
#pragma once

#include "groups.h"

namespace jaxcomp {

template <class T>
class HalfSweepPullback {
 public:
  HalfSweepPullback(const Task& task, Index rank) : task(task), rank(rank) {}

  void run() {
    // Each entry has one slot on the other side, so no two threads write to the same.
    const std::uint8_t* crossing_mask = task.input<std::uint8_t>(3, side.targets);
    for (auto [target, end] = task.share(side.targets); target < end; ++target) {
      if (!crossing_mask[target]) std::fill_n(d_crossing_mean + target * rank, rank, 0), d_crossing_variance[target] = 0;
    }
    Group<T>::for_each(task, side, lines, [&](const Group<T>& group) {
      entries.reserve(group.steps);
      read_posterior(group);
      for (Index first = 0; first < group.steps; first += kPanel) through_leaving_out(group, first);
      through_posterior(group);
      for (Index first = 0; first < group.steps; first += kPanel) through_sums(group, first);
      group.for_each_gap([&](Range gap) {
        std::fill(d_old_mean + gap.begin * rank, d_old_mean + gap.end * rank, 0);
        for (Index slot = gap.begin; slot < gap.end; ++slot) d_old_variance[slot] = d_values[slot] = d_site[slot] = 0;
      });
    });
  }

 private:
  using P = Pack<T>;

  const Task& task;
  const Index rank, lines = task.length(9, 0);
  const Side side{task, task.length(3, 0) * task.length(3, 1)};

  const T* const values = task.input<T>(4, side.slots);
  const Messages<T> crossing{rank, task.input<T>(5, side.targets * rank), task.input<T>(6, side.targets)};
  const Precision<T> site{task, 7, side};
  const T damping = *task.input<T>(8, 1);
  const T *const means = task.input<T>(9, lines * rank), *const covariances = task.input<T>(10, lines * rank * rank);
  const T *const d_means = task.input<T>(11, lines * rank), *const d_covariances = task.input<T>(12, lines * rank * rank);
  const T* const d_cavities = task.input<T>(13, side.slots * rank);
  const T* const d_cavity_variances = task.input<T>(14, side.slots);
  const T* const d_errors = task.input<T>(15, side.slots);
  const T* const d_uncertainties = task.input<T>(16, side.slots);

  T* const d_values = task.output<T>(0, side.slots);
  T* const d_crossing_mean = task.output<T>(1, side.targets * rank);
  T* const d_crossing_variance = task.output<T>(2, side.targets);
  T* const d_site = task.output<T>(3, side.slots);
  T *const d_informations = task.output<T>(4, lines * rank), *const d_grams = task.output<T>(5, lines * rank * rank);
  T* const d_old_mean = task.output<T>(6, side.slots * rank);  // may be input 13
  T* const d_old_variance = task.output<T>(7, side.slots);     // may be input 14

  // A step's row holds the regressor, the cotangent of that, and then these. `kShare` is of the site's precision.
  enum { kShare, kPrecision, kResidual, kDResidual, kDPrecision, kDUncertainty, kFurther };
  Packed<T> entries{0, 2 * rank + kFurther};
  const Packed<T> gains{kPanel, rank}, d_gains{kPanel, rank + kSpare};
  // `d_covariance` becomes the Gram matrix's cotangent, and `d_mean` the information's.
  const Packed<T> covariance{rank, rank}, d_covariance{rank, rank}, product{rank, rank}, vectors{3, rank};
  P *const mean = vectors[0], *const d_mean = vectors[1], *const d_cavity = vectors[2];
  const T least_unexplained = least_unexplained_share<T>();

  NOINLINE void read_posterior(const Group<T>& group) const {
    const Rows<T> rows(group.lines, rank), blocks(group.lines, rank * rank);
    rows.read(means, rank, mean), rows.read(d_means, rank, d_mean);
    for (Index a = 0; a < rank; ++a) {
      blocks.read(covariances + a * rank, rank, covariance[a]), blocks.read(d_covariances + a * rank, rank, d_covariance[a]);
    }
  }

  NOINLINE void through_leaving_out(const Group<T>& group, Index first) const {
    const Index rank = this->rank, count = std::min(kPanel, group.steps - first);
    const T damping = this->damping, fresh = 1 - damping;
    const Matrix<P> panel = entries.from(first);
    for (Index k = 0; k < count; ++k) {
      group.ask_for_slots(first + k, rank, d_cavities, values, d_cavity_variances, d_errors, d_uncertainties, d_values, d_site);
      const P given = site.in(Rows<T>(group.slots(first + k), 1)), share = 1 / (1 + given * crossing.read(group, first + k, panel[k]));
      panel[k][2 * rank + kShare] = share, panel[k][2 * rank + kPrecision] = given * share;
    }
    LaneProduct<P>{gains, panel, covariance, count, rank, rank}.run();
    group.for_each_step({first, first + count}, [&](Index step, auto is_active) INLINED {
      P *const x = panel[step - first], *const d_x = x + rank, *const further = d_x + rank;
      P *const gain = gains[step - first], *const d_gain = d_gains[step - first];
      const auto kept = [&](P numbers) INLINED { return std::is_empty_v<decltype(is_active)> ? numbers : group.keep(step, numbers); };
      const Rows<T, decltype(is_active)> slots(group.slots(step), 1, is_active), rows(group.slots(step), rank, is_active);
      rows.read(d_cavities, rank, d_cavity);
      rows.write(d_old_mean, rank, [&](Index a) INLINED { return damping * d_cavity[a]; });
      P explained{}, along{}, residual = slots.get(values);
      for (Index a = 0; a < rank; ++a) explained += gain[a] * x[a], along += gain[a] * d_cavity[a], residual -= mean[a] * x[a];
      explained = at_least(explained, T(0)), along *= fresh;
      const P precision = further[kPrecision], unexplained = 1 - precision * explained;
      const P inverse = 1 / at_least(unexplained, least_unexplained), error = residual * inverse;

      const P d_cavity_variance = slots.get(d_cavity_variances), d_uncertainty = slots.get(d_uncertainties);
      const P d_added = fresh * d_cavity_variance + d_uncertainty;
      const P d_residual = (slots.get(d_errors) - precision * along) * inverse;
      const P unless_held = -d_residual * error - d_added * explained * inverse * inverse;
      const P d_unexplained = unexplained > least_unexplained ? unless_held : P{};
      const P d_explained = d_added * inverse - precision * d_unexplained, length = precision * error;
      for (Index a = 0; a < rank; ++a) {
        const P d_new = fresh * d_cavity[a];
        d_x[a] = d_explained * gain[a];
        d_gain[a] = kept(d_explained * x[a] - length * d_new);
        d_mean[a] += kept(d_new - d_residual * x[a]);
      }
      slots.set(d_old_variance, damping * d_cavity_variance);
      further[kResidual] = residual, further[kDResidual] = d_residual, further[kDUncertainty] = d_uncertainty;
      further[kDPrecision] = -error * along - explained * d_unexplained;
      Messages<T>{rank, d_crossing_mean, d_crossing_variance}.ask_for(&group, step);
    });
    LaneProduct<P>{panel.from(0, rank), d_gains, covariance, count, rank, rank, kAdd}.run();
    LaneProduct<P>{d_covariance, d_gains.transposed(), panel, rank, rank, count, kAdd}.run();
  }

  NOINLINE void through_posterior(const Group<T>& group) const {
    for (Index a = 0; a < rank; ++a) {
      for (Index b = 0; b <= a; ++b) d_covariance[a][b] = d_covariance[b][a] = -(d_covariance[a][b] + d_covariance[b][a]) / 2;
      d_covariance[rank][a] = d_mean[a];
    }
    LaneProduct<P>{product, d_covariance, covariance, rank + 1, rank, rank}.run();
    LaneProduct<P>{d_covariance, covariance, product, rank, rank, rank}.run();
    std::copy_n(product[rank], rank, d_mean);
    Rows<T>(group.lines, rank).write(d_informations, rank, d_mean);
    const Rows<T> blocks(group.lines, rank * rank);
    for (Index a = 0; a < rank; ++a) blocks.write(d_grams + a * rank, rank, d_covariance[a]);
  }

  NOINLINE void through_sums(const Group<T>& group, Index first) const {
    const Index rank = this->rank, count = std::min(kPanel, group.steps - first);
    const P *const mean = this->mean, *const d_information = d_mean;
    LaneProduct<P>{gains, entries.from(first), d_covariance, count, rank, rank}.run();
    group.for_each_step({first, first + count}, [&](Index step, auto is_active) INLINED {
      const P *const x = entries[step], *const d_x = x + rank, *const further = d_x + rank, *const turned = gains[step - first];
      const P precision = further[kPrecision], residual = further[kResidual];
      crossing.ask_for(group.next, step);
      P pulled{}, d_precision = further[kDPrecision];
      for (Index a = 0; a < rank; ++a) pulled += d_information[a] * x[a], d_precision += turned[a] * x[a];
      d_precision += pulled * residual;
      const P d_value = further[kDResidual] + precision * pulled;
      using Some = Rows<T, decltype(is_active)>;
      Some(group.twins(step), rank, is_active).write(d_crossing_mean, rank, [&](Index a) INLINED {
        return d_x[a] - d_value * mean[a] + precision * (residual * d_information[a] + 2 * turned[a]);
      });
      Some(group.twins(step), 1, is_active).set(d_crossing_variance, further[kDUncertainty] - d_precision * precision * precision);
      const Some slots(group.slots(step), 1, is_active);
      slots.set(d_values, d_value), slots.set(d_site, d_precision * further[kShare] * further[kShare]);
    });
  }
};

}  // namespace jaxcomp
