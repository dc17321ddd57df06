// For each line, Σ value · crossing, or with GRAMS Σ value · crossing crossingᵀ. kernels/chunked.py defines them.
#include "lines.h"

enum { kValues = kOwnInputs, kCrossing };

struct Product : Plain {
  struct Shared : Targets {
    Tile crossing;
    Real values[32];
  };
  Shared& shared;
  Sums<GRAMS> sums;

  INLINE void sum(const Visit& visit) {
    if (threadIdx.x < 32) shared.values[threadIdx.x] = visit.is_entry ? call.input(kValues)[visit.slot()] : 0;
    shared.crossing.gather(call.input(kCrossing), shared.of);
    __syncthreads();
    if (GRAMS) return sums.add_outer(shared.crossing, shared.crossing, shared.values, visit.count);
    sums.add_vectors([&](int slot, int k) { return shared.values[slot] * shared.crossing.at[slot][k]; }, visit.count);
  }

  INLINE void finish(int line) {
    if (GRAMS) return sums.matrix.store(call.result(kOwnResults) + Index(line) * R * R);
    if (threadIdx.x < R) call.result(kOwnResults)[Index(line) * R + threadIdx.x] = sums.vector;
  }
};

KERNEL { run_on_lines<Product>(arguments); }
