// The thin QR decomposition by Householder reflections, with LAPACK's signs. linalg/thin.py defines it.
#pragma once

#include <utility>

#include "sums.h"

namespace jaxcomp {

// The power of two next to a size. Numbers that are divided by it keep their digits, and no square overflows.
template <class T>
T unit_of(T size) {
  size = std::max(size, std::numeric_limits<T>::min());
  return std::exp2(std::min<T>(std::logb(size), std::numeric_limits<T>::max_exponent - 2));
}

template <class T>
NOINLINE void qr(Matrix<T> matrix, Index rows, Index cols, T* q, T* r) {
  using R = Register<T, kWidest<T>>;
  constexpr Index kRun = 4 * kWidest<T>;  // of `dot`
  const Index length = (rows + kRun - 1) / kRun * kRun;
  const Scratch<T> columns(cols + 1, length), numbers(2, cols);  // and a spare column
  T *scales = numbers[0], *strengths = numbers[1];
  auto reflect = [&](Index mirror, Index j) {
    const T* normal = columns[mirror];
    T* column = columns[j];
    const T factor = -strengths[mirror] * dot(normal, column, length);
    for (Index k = 0; k < length; k += kWidest<T>) R::store(column + k, R::load(column + k) + factor * R::load(normal + k));
  };

  for (Index i = 0; i < rows; ++i) {
    for (Index j = 0; j < cols; ++j) scales[j] = std::max(scales[j], std::abs(columns[j][i] = matrix[i][j * matrix.step]));
  }
  for (Index j = 0; j < cols; ++j) {
    const T scale = unit_of(scales[j]), inverse = 1 / scale;
    for (Index i = 0; i < rows; ++i) columns[j][i] *= inverse;
    for (Index mirror = 0; mirror < j; ++mirror) reflect(mirror, j);
    const T head = columns[j][j];
    for (Index i = 0; i < cols; ++i) r[i * cols + j] = i <= j ? std::exchange(columns[j][i], 0) * scale : 0;

    // What is left of the column becomes the normal of its mirror.
    const T tail = dot(columns[j], columns[j], length);
    if (tail < std::numeric_limits<T>::min() / std::numeric_limits<T>::epsilon()) continue;
    const T image = -std::copysign(std::sqrt(head * head + tail), head);
    columns[j][j] = head - image;
    strengths[j] = 1 / (image * (image - head)), r[j * cols + j] = image * scale;
  }

  // Each column of Q is a reflected unit vector. From the last on, it can take the place of its own mirror.
  for (Index j = cols - 1; j >= 0; --j) {
    std::fill_n(columns[cols], length, 0);
    columns[cols][j] = 1;
    for (Index mirror = j; mirror >= 0; --mirror) reflect(mirror, cols);
    std::copy_n(columns[cols], length, columns[j]);
  }
  for (Index i = 0; i < rows; ++i) {
    for (Index j = 0; j < cols; ++j) q[i * cols + j] = columns[j][i];
  }
}

template <class T>
void qr(const Task& task) {
  const Index rows = task.length(0, 0), cols = task.length(0, 1);
  if (rows < cols) refuse("the matrix is not thin");
  const Matrix<T> matrix(task.input<T>(0, rows * cols), cols);
  qr(matrix, rows, cols, task.output<T>(0, rows * cols), task.output<T>(1, cols * cols));
}

}  // namespace jaxcomp
