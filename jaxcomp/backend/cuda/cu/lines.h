// Runs a job on every line of a side: it sums over the line's entries, finishes the line, and returns to its entries.
//
// A block takes a short line through all three, so that the second visit finds the entries in the cache. One block
// would take too long over a long line. So the slots are also cut into windows of LONG, each of which meets at most two
// lines that are longer. A pass before sums the windows' parts of those, and a pass after returns to them.
#pragma once

#include "square.h"

enum { kFindBounds, kSumLong, kLines, kReturnToLong, kClear };       // the passes
enum { kBounds, kMask, kLine, kIndex, kOwnInputs };                  // see `ChunkedSide`. The index is `crossing` or `twin`.
enum { kPartialSums, kFoundBounds, kOwnResults };
enum { kLineCount, kChunks, kWidth, kTargets, kHasBounds, kOwnNumbers };  // The index points to one of the targets.

// Slots are visited 32 at a time, each with a vector in shared memory.
struct Tile {
  static constexpr int kPitch = R | 1;  // odd, so that the lanes' vectors lie in different banks
  static constexpr int kTurns = (32 * R + kThreads - 1) / kThreads;
  Real at[32][kPitch];

  // Calls visit(slot, component), such that neighbouring threads take neighbouring numbers.
  template <class Visit>
  static INLINE void each(Visit visit) {
    UNROLLED for (int turn = 0; turn < kTurns; ++turn) {
      if (const int n = threadIdx.x + kThreads * turn; n < 32 * R) visit(n / R, n % R, turn);
    }
  }

  // The vectors with those numbers, and zero for −1. All loads are in flight before the first is stored.
  INLINE void gather(const Real* vectors, const int* numbers) {
    Real loaded[kTurns];
    each([&](int slot, int k, int turn) { loaded[turn] = numbers[slot] < 0 ? 0 : vectors[Index(numbers[slot]) * R + k]; });
    each([&](int slot, int k, int turn) { at[slot][k] = loaded[turn]; });
  }

  INLINE Real dot(int slot, const Real* vector) const {
    Real sum = 0;
    _Pragma("unroll 8") for (int k = 0; k < R; ++k) sum += at[slot][k] * vector[k];
    return sum;
  }

  // Becomes `tile` × `square`, and may be that tile. A lane takes a slot, and a warp some of the components.
  INLINE void set_product(const Tile& tile, const Real* square) {
    constexpr int kOwn = ((R + WARPS - 1) / WARPS + 3) / 4 * 4;
    const int first = kOwn * warp();
    Real sums[kOwn] = {};
    _Pragma("unroll 2") for (int k = 0; k < R; ++k) {
      const Real factor = tile.at[lane()][k];
      const void* const start = square + k * R + min(first, R / 4 * 4);
      const Real* const row = static_cast<const Real*>(R % 4 ? start : __builtin_assume_aligned(start, 16));
      UNROLLED for (int group = 0; group < kOwn; group += 4) {
        if (first + group >= R) break;
        UNROLLED for (int a = group; a < group + 4; ++a) {
          if (R % 4 == 0 || first + a < R) sums[a] += factor * row[a];
        }
      }
    }
    __syncthreads();
    UNROLLED for (int a = 0; a < kOwn; ++a) {
      if (first + a < R) at[lane()][first + a] = sums[a];
    }
    __syncthreads();
  }
};

// What a job sums over a line: a matrix, a vector with a thread for each component, or both.
template <bool HasMatrix>
struct Sums {
  static constexpr int kSize = R + HasMatrix * R * R;
  static_assert(R <= kThreads, "there are too few warps");
  Square matrix;
  Real vector;

  INLINE void clear() { matrix.clear(), vector = 0; }

  // Adds Σ weight · left rightᵀ over a tile's slots.
  INLINE void add_outer(const Tile& left, const Tile& right, const Real* weights, int count) {
    _Pragma("unroll 4") for (int slot = 0; slot < count; ++slot) {
      const Real weight = weights ? weights[slot] : 1;
      matrix.each([&](Real& sum, int i, int j) { sum += left.at[slot][i] * (weight * right.at[slot][j]); });
    }
  }
  // Adds Σ term(slot, component). Each tile is summed apart, which keeps the rounding of a long line small.
  template <class Term>
  INLINE void add_vectors(Term term, int count) {
    if (threadIdx.x >= R) return;
    Real sum = 0;
    _Pragma("unroll 4") for (int slot = 0; slot < count; ++slot) sum += term(slot, threadIdx.x);
    vector += sum;
  }

  INLINE void store(Real* partial) {
    if (threadIdx.x < R) partial[threadIdx.x] = vector;
    if (HasMatrix) matrix.store(partial + R);
  }
  INLINE void add(const Real* partial) {
    if (threadIdx.x < R) vector += partial[threadIdx.x];
    if (HasMatrix) matrix.add(partial + R);
  }
};

// Up to 32 slots of one line, of which each of the first warp's threads has one.
struct Visit {
  int first, count;
  bool is_slot, is_entry;

  INLINE int slot() const { return first + threadIdx.x; }
};

// A job's shared memory begins with this.
struct Targets {
  int of[32];  // each slot's index, or −1 if it is empty
};

// A job has `kReturns`, `sums`, and the methods that are called here. `kept` is a vector that lasts to the next pass.
template <class Job>
INLINE void run_on_lines(const Arguments& arguments) {
  static_assert(sizeof(typename Job::Shared) <= SHARED, "the launch asks for too little shared memory");
  const Call call(arguments);
  const int pass = arguments.pass, lines = call.number(kLineCount), chunks = call.number(kChunks), width = call.number(kWidth);
  const int* const owners = call.input<int>(kLine);
  if (pass == kFindBounds) {
    const Index line = Index(call.block) * kThreads + threadIdx.x;
    int low = 0, high = chunks;
    while (low < high) {
      const int middle = low + (high - low) / 2;
      owners[middle] < line ? low = middle + 1 : high = middle;
    }
    if (line <= lines) call.result<int>(kFoundBounds)[line] = low;
    return;
  }
  auto& shared = *reinterpret_cast<typename Job::Shared*>(shared_memory);
  Job job{call, shared};
  if (pass == kClear) return job.clear();

  const int* const bounds = call.number(kHasBounds) ? call.input<int>(kBounds) : call.result<int>(kFoundBounds);
  const Index window = Index(call.block) * LONG, window_end = min(window + LONG, Index(chunks) * width);
  // The first sums of a window are of the line that holds its first slot, and the second of one that begins later.
  const auto partial = [&](int slot) {
    return call.result(kPartialSums) + (Index(slot / LONG) * 2 + (slot % LONG > 0)) * job.sums.kSize;
  };

  for (int part = 0, before = -1; part < (pass == kLines ? 1 : 2); ++part) {
    // Traced indices cannot be checked beforehand, so each is clamped.
    const int line = pass == kLines ? call.block : clamped(owners[(part ? window_end - 1 : window) / width], 0, lines - 1);
    const int start = clamped(bounds[line], 0, chunks) * width, stop = clamped(bounds[line + 1], 0, chunks) * width;
    const bool is_long = stop - start > LONG;
    const int begin = pass == kLines ? start : max(Index(start), window);
    const int end = pass == kLines ? (is_long ? start : stop) : min(Index(stop), window_end);
    if (pass != kLines && (!is_long || line == before || begin >= end)) continue;
    before = line;

    const auto for_each_tile = [&](auto work) {
      for (Index first = begin; first < end; first += 32) {
        Visit visit{int(first), int(min(Index(32), end - first))};
        visit.is_slot = int(threadIdx.x) < visit.count;
        const int index = visit.is_slot ? call.input<int>(kIndex)[visit.slot()] : 0;  // without waiting for the mask
        visit.is_entry = visit.is_slot && call.input<bool>(kMask)[visit.slot()];
        __syncthreads();
        if (threadIdx.x < 32) shared.of[threadIdx.x] = visit.is_entry ? clamped(index, 0, call.number(kTargets) - 1) : -1;
        __syncthreads();
        work(visit);
      }
      __syncthreads();
    };

    __syncthreads();
    job.begin(line);
    job.sums.clear();
    if (pass != kReturnToLong && !job.is_summed()) for_each_tile([&](const Visit& visit) { job.sum(visit); });
    if (pass == kSumLong) job.sums.store(partial(begin));
    if (pass == kLines) {
      for (Index slot = start; is_long && !job.is_summed() && slot < stop; slot += LONG - slot % LONG) job.sums.add(partial(slot));
      __syncthreads();
      job.finish(line);
    }
    if constexpr (Job::kReturns) {
      if (is_long && threadIdx.x < R && pass == kLines) partial(start)[threadIdx.x] = shared.kept[threadIdx.x];
      if (threadIdx.x < R && pass == kReturnToLong) shared.kept[threadIdx.x] = partial(start)[threadIdx.x];
      if (pass != kSumLong) for_each_tile([&](const Visit& visit) { job.return_to(line, visit); });
    }
  }
}

// What most jobs leave out.
struct Plain {
  static constexpr bool kReturns = false;
  const Call& call;

  INLINE void begin(int) {}
  INLINE bool is_summed() const { return false; }
  INLINE void clear() {}
};
