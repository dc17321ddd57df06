// Kernels on thin matrices and on stacks of small ones. linalg/blocks.py and linalg/thin.py define each.
#pragma once

#include "entries.h"
#include "inverse.h"

namespace jaxcomp {

// The inverse of each symmetric positive definite block.
template <class T>
void invert_blocks(const Task& task, Index rank) {
  const Index size = rank * rank, lines = task.size<T>(0) / size;

  const Squares<T> squares(rank);
  const auto [begin, end] = task.share(lines);
  for (Index first = begin; first < end; first += kLanes<T>) {
    std::uint32_t own[kLanes<T>];
    for (int lane = 0; lane < kLanes<T>; ++lane) own[lane] = std::min(first + lane, end - 1);
    squares.read(own, task.input<T>(0, lines * size));
    squares.invert();
    squares.write(own, task.output<T>(0, lines * size));
  }
}

// Each vector times its own block.
template <class S, class T = typename S::T>
void apply_blocks(const Task& task, const S space) {
  const Index lines = task.length(0, 0), rank = space.rank;
  const Matrix<T> blocks(task.input<T>(0, lines * rank * rank), rank), vectors(task.input<T>(1, lines * rank), rank);
  T* result = task.output<T>(0, lines * rank);

  const auto [begin, end] = task.share(lines);
  for (Index line = begin; line < end; ++line) {
    Index row = line * rank;
    for (; row + 4 <= (line + 1) * rank; row += 4) {
      const auto terms = [&](int k, Index at) INLINED { return S::load(vectors[line] + at) * S::load(blocks[row + k] + at); };
      space.template sum_up<4>(result + row, terms);
    }
    for (; row < (line + 1) * rank; ++row) result[row] = space.dot(vectors[line], blocks[row]);
  }
}

// A thin matrix times a square one. The result may overwrite the thin matrix.
template <class S, class T = typename S::T>
void times_square(const Task& task, const S space) {
  const Index rank = space.rank, count = task.size<T>(0) / rank;
  const Matrix<T> thin(task.input<T>(0, count * rank), rank), numbers(task.input<T>(1, rank * rank), rank);
  const Matrix<T> result(task.output<T>(0, count * rank), rank);

  const auto [begin, end] = task.share(count);
  bool is_identity = true;
  for (Index k = 0; k < rank * rank; ++k) is_identity &= numbers.data[k] == (k % (rank + 1) == 0);
  if (is_identity) {
    if (result.data != thin.data) std::copy(thin[begin], thin[end], result[begin]);
    return;
  }

  constexpr Index kRows = S::kIsWide ? 24 : 48;  // whole tiles of a product, whatever their size
  const Scratch<T> square(rank, rank), rows(kRows, rank);
  for (Index a = 0; a < rank; ++a) space.copy(square[a], numbers[a]);
  for (Index first = begin; first < end; first += kRows) {
    const Index size = std::min(kRows, end - first);
    for (Index k = 0; k < size; ++k) space.prefetch(thin[first + kRows + k]), space.copy(rows[k], thin[first + k]);
    multiply(space, result.from(first), rows, size, square);
  }
}

// leftᵀ right for each of a number of runs of rows. The caller adds them up, always in one order.
template <class S, class T = typename S::T>
void partial_inners(const Task& task, const S space) {
  const Index count = task.length(0, 0), rank = space.rank, runs = task.output_length(0, 0);
  const Matrix<T> left(task.input<T>(0, count * rank), rank), right(task.input<T>(1, count * rank), rank);
  const Matrix<T> result(task.output<T>(0, runs * rank * rank), rank);

  const auto [begin, end] = task.share(runs);
  for (Index run = begin; run < end; ++run) {
    Index first = count * run / runs;
    const Index last = count * (run + 1) / runs;
    for (Update update = kSet; update == kSet || first < last; update = kAdd, first += kTile) {
      inner(space, result.from(run * rank), left.from(first), right.from(first), std::min(kTile, last - first), update);
    }
  }
}

}  // namespace jaxcomp
