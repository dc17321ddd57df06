// The thin QR decomposition of each of a stack of matrices. linalg/thin.py defines it.
#include "householder.h"

enum { kBasis = 1, kTriangle };
enum { kWorkspace, kRows };

KERNEL {
  const Call call(arguments);
  const int rows = call.number(kRows);
  const Real* const given = call.input(0) + Index(call.block) * rows * R;
  Real* const memory = workspace(call, call.number(kWorkspace));
  const Reflections reflections{memory + Reflections::kSpare, memory, rows};

  const Real unit = unit_of(given, rows * R, memory);
  for (int n = threadIdx.x; n < rows * R; n += kThreads) reflections.column(n % R)[n / R] = given[n] / unit;
  reflections.factor();
  for (int n = threadIdx.x; n < R * R; n += kThreads) {
    const int i = n / R, j = n % R;
    const Real element = i > j ? 0 : i == j ? reflections.diagonal(j) : reflections.column(j)[i];
    call.result(kTriangle)[Index(call.block) * R * R + n] = unit * element;
  }
  reflections.form_basis();
  for (int n = threadIdx.x; n < rows * R; n += kThreads) {
    call.result(kBasis)[Index(call.block) * rows * R + n] = reflections.column(n % R)[n / R];
  }
}
