// Decompositions of small square matrices. linalg/svd.py and linalg/balancing.py define each kernel.
#pragma once

#include "qr.h"

namespace jaxcomp {

// The lower factor, as `blocks.root` gives it: where the diagonal is zero, so is the row.
template <class T>
NOINLINE void cholesky(const T* matrix, Matrix<T> root, Index size) {
  const T rounding = 4 * std::sqrt(T(size)) * std::numeric_limits<T>::epsilon();
  for (Index i = 0; i < size; ++i) {
    const T* row = matrix + i * size;
    std::fill_n(root[i], size, 0);
    if (row[i] == 0) continue;
    for (Index j = 0; j < i; ++j) root[i][j] = root[j][j] == 0 ? 0 : (row[j] - dot(root[i], root[j], j)) / root[j][j];
    root[i][i] = std::sqrt(row[i] + rounding * row[i] - dot(root[i], root[i], i));
  }
}

// By one-sided Jacobi rotations. A matrix that is not finite gives NaN.
template <class T>
NOINLINE void svd(const T* matrix, Index size, T* u, T* sizes, T* vt) {
  using R = Register<T, kWidest<T>>;
  constexpr int kMostSweeps = 40;  // convergence is quadratic, and takes under ten

  // Each row holds a column of the matrix, and behind it the rotations that it has been through.
  const Index length = (size + 4 * kWidest<T> - 1) / (4 * kWidest<T>) * (4 * kWidest<T>);
  const Scratch<T> columns(size, length + size), triangle(size, size);
  T largest = 0, poison = 0;
  for (Index k = 0; k < size * size; ++k) largest = std::max(largest, std::abs(matrix[k])), poison += 0 * matrix[k];
  const T unit = unit_of(largest), tolerance = std::sqrt(T(size)) * std::numeric_limits<T>::epsilon();
  for (Index j = 0; j < size; ++j) {
    for (Index i = 0; i < size; ++i) columns[j][i] = matrix[i * size + j] / unit + poison;
    columns[j][length + j] = 1 + poison;
  }

  // Columns below this are rounding error, which the QR decomposition makes orthogonal.
  const T negligible = std::pow(std::numeric_limits<T>::epsilon(), T(4));
  const auto square = [&](Index j) { return dot(columns[j], columns[j], length); };
  bool has_turned = true;
  for (int sweep = 0; has_turned && sweep < kMostSweeps; ++sweep) {
    has_turned = false;
    for (Index j = 0; j < size; ++j) sizes[j] = square(j);
    for (Index a = 0; a < size; ++a) {
      // The longest column first, which hastens convergence and leaves them sorted.
      const Index longest = std::max_element(sizes + a, sizes + size) - sizes;
      if (longest != a) std::swap_ranges(columns[a], columns[a + 1], columns[longest]), std::swap(sizes[a], sizes[longest]);
      for (Index b = a + 1; b < size; ++b) {
        const T overlap = dot(columns[a], columns[b], length), gap = sizes[b] - sizes[a];
        if (!(sizes[b] > negligible && overlap * overlap > tolerance * tolerance * sizes[a] * sizes[b])) continue;
        const T tangent = 2 * overlap / (gap + std::copysign(std::sqrt(gap * gap + 4 * overlap * overlap), gap));
        const T cosine = 1 / std::sqrt(1 + tangent * tangent), sine = tangent * cosine;
        for (Index k = 0; k < length + size; k += kWidest<T>) {
          const auto x = R::load(columns[a] + k), y = R::load(columns[b] + k);
          R::store(columns[a] + k, cosine * x - sine * y), R::store(columns[b] + k, sine * x + cosine * y);
        }
        const auto moved = [&](Index j, T change) { return -change < sizes[j] / 2 ? sizes[j] + change : square(j); };
        sizes[a] = moved(a, -tangent * overlap), sizes[b] = moved(b, tangent * overlap), has_turned = true;
      }
    }
  }

  qr(columns.transposed(), size, size, u, triangle.data);
  for (Index j = 0; j < size; ++j) {
    const T sign = triangle.data[j * size + j] < 0 ? -1 : 1;
    for (Index k = 0; k < size; ++k) vt[j * size + k] = sign * columns[j][length + k];
    sizes[j] = unit * std::sqrt(sizes[j]);
  }
}

template <class T>
void svd(const Task& task) {
  const Index size = task.length(0, 0), cells = size * size;
  svd(task.input<T>(0, cells), size, task.output<T>(0, cells), task.output<T>(1, size), task.output<T>(2, cells));
}

template <class T>
void balance(const Task& task) {
  const Index size = task.length(0, 0), cells = size * size;
  const std::uint8_t* is_kept = task.input<std::uint8_t>(0, size);
  std::vector<T> memory(5 * cells);
  const auto square = [&](int number) { return Matrix<T>(memory.data() + number * cells, size); };
  const Matrix<T> roots[] = {square(0), square(1)}, spare = square(2), left = square(3), right = square(4);
  for (int side = 0; side < 2; ++side) {
    const T* moment = task.input<T>(1 + side, cells);
    for (Index k = 0; k < cells; ++k) spare.data[k] = is_kept[k / size] && is_kept[k % size] ? moment[k] : 0;
    cholesky(spare.data, roots[side], size);
  }
  std::fill_n(spare.data, cells, 0);
  for (Index k = 0; k < size; ++k) {
    for (Index a = 0; a <= k; ++a) {
      for (Index b = 0; b <= k; ++b) spare[a][b] += roots[0][k][a] * roots[1][k][b];
    }
  }
  T* sizes = task.output<T>(2, size);
  svd(spare.data, size, left.data, sizes, right.data);
  const Index kept = std::count(is_kept, is_kept + size, 1);
  for (Index j = 0; j < size; ++j) sizes[j] = j < kept ? std::max(sizes[j], std::numeric_limits<T>::epsilon() * sizes[0]) : 0;

  // rootᵀ basis = rotation √sizes, by back substitution.
  for (int side = 0; side < 2; ++side) {
    const Matrix<T> root = roots[side], basis(task.output<T>(side, cells), size);
    for (Index i = size - 1; i >= 0; --i) {
      for (Index j = 0; j < size; ++j) basis[i][j] = (side ? right[j][i] : left[i][j]) * std::sqrt(sizes[j]);
      for (Index k = i + 1; k < size; ++k) {
        for (Index j = 0; j < size; ++j) basis[i][j] -= root[k][i] * basis[k][j];
      }
      for (Index j = 0; j < size; ++j) basis[i][j] = root[i][i] == 0 ? 0 : basis[i][j] / root[i][i];
    }
  }
}

}  // namespace jaxcomp
