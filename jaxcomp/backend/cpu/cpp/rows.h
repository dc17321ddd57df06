// The rows of a factor in vector registers.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <memory>
#include <new>

#define INLINED __attribute__((always_inline))
#define INLINE inline INLINED
#define NOINLINE __attribute__((noinline))
#define UNROLLED _Pragma("GCC unroll 16")

namespace jaxcomp {

using Index = std::int64_t;

constexpr int kMaxRank = 256;  // MAX_RANK in backend/kernel.py
constexpr Index kCacheLine = 64;
constexpr Index kNearBytes = 384 << 10;  // an array that stays in the second-level cache, and needs no prefetching

// The numbers in a register. Each build's own file sets REGISTER_BYTES.
template <class T>
constexpr int kLanes = REGISTER_BYTES / sizeof(T);
// In one for dot products and decompositions. At the usual ranks a wider one would be mostly empty.
template <class T>
constexpr int kWidest = std::min(REGISTER_BYTES, 32) / sizeof(T);

template <class T, int Lanes>
struct Register {
  typedef T Pack __attribute__((vector_size(Lanes * sizeof(T))));
  typedef Pack Loose __attribute__((aligned(alignof(T)), may_alias));

  static INLINE Pack load(const T* from) { return *reinterpret_cast<const Loose*>(from); }
  static INLINE void store(T* to, Pack x) { *reinterpret_cast<Loose*>(to) = x; }
  static INLINE auto folded(Pack x) {
    typename Register<T, Lanes / 2>::Pack halves[2];
    std::memcpy(halves, &x, sizeof x);
    return halves[0] + halves[1];
  }
  static INLINE T total(Pack x) {
    if constexpr (Lanes == 1) return x[0];
    if constexpr (Lanes == 2) return x[0] + x[1];
    if constexpr (Lanes == 4) return (x[0] + x[1]) + (x[2] + x[3]);
    if constexpr (Lanes >= 8) return Register<T, Lanes / 2>::total(folded(x));
  }
  // The totals of four registers, in half the instructions that they would take one by one.
  static INLINE void totals(T* to, const Pack* x) {
    if constexpr (Lanes >= 8) {
      const typename Register<T, Lanes / 2>::Pack halves[] = {folded(x[0]), folded(x[1]), folded(x[2]), folded(x[3])};
      Register<T, Lanes / 2>::totals(to, halves);
    } else if constexpr (Lanes == 4) {
      const auto pairs = [](Pack a, Pack b) INLINED { return Pack{a[0], b[0], a[2], b[2]} + Pack{a[1], b[1], a[3], b[3]}; };
      const Pack a = pairs(x[0], x[1]), b = pairs(x[2], x[3]);
      store(to, Pack{a[0], a[1], b[0], b[1]} + Pack{a[2], a[3], b[2], b[3]});
    } else {
      UNROLLED for (int k = 0; k < 4; ++k) to[k] = total(x[k]);
    }
  }
};

enum Update { kSet, kAdd };  // of the result of a product

// Numbers that belong to someone else. Rows are `stride` apart, and columns `step`.
template <class T>
struct Matrix {
  T* data;
  Index stride, step = 1;

  Matrix(const T* data, Index stride, Index step = 1) : data(const_cast<T*>(data)), stride(stride), step(step) {}
  INLINE T* operator[](Index row) const { return data + row * stride; }
  INLINE Matrix from(Index row, Index col = 0) const { return {data + row * stride + col * step, stride, step}; }
  INLINE Matrix transposed() const { return {data, step, stride}; }
};

// Working memory, zero at first, whose rows are padded to whole registers.
template <class T>
struct Scratch : Matrix<T> {
  NOINLINE Scratch(Index rows, Index cols) : Matrix<T>(nullptr, padded(cols)) { reserve(rows); }
  Scratch(const Scratch&) = delete;
  NOINLINE ~Scratch() { operator delete(memory); }

  // What it held may be lost.
  INLINE void reserve(Index rows) {
    if (rows > capacity) grow(std::max(rows, capacity + capacity / 2));
  }
  void clear(Index rows) { std::memset(this->data, 0, rows * this->stride * sizeof(T)); }

 private:
  void* memory = nullptr;
  Index capacity = 0;

  // Long rows take an odd number of cache lines, so that a column does not fall on a few sets of the cache.
  static Index padded(Index cols) {
    constexpr Index kLine = kCacheLine / sizeof(T);
    return cols <= 2 * kLine ? (cols + kLanes<T> - 1) / kLanes<T> * kLanes<T> : ((cols + kLine - 1) / kLine | 1) * kLine;
  }
  NOINLINE void grow(Index rows) {
    void* larger = operator new(rows * this->stride * sizeof(T) + kCacheLine);
    operator delete(memory);
    memory = larger, capacity = rows;
    this->data = reinterpret_cast<T*>((reinterpret_cast<std::uintptr_t>(memory) | (kCacheLine - 1)) + 1);
    clear(rows);
  }
};

// The vectors of `rank` numbers, for any rank that takes `Packs` registers of `Lanes` numbers each. With `Packs` = 0
// the number is known only at run time.
//
// The last register is loaded from the row's end, so it overlaps the one before and never reads past the row.
// Operations take a function from a place in the row to the register that begins there.
template <class Real, int Lanes, int Packs>
struct Space : Register<Real, Lanes> {
  using T = Real;
  using Base = Register<T, Lanes>;
  using typename Base::Pack;
  static constexpr int kLanes = Lanes;
  static constexpr bool kIsWide = Packs == 0;

  // A sum of rows that is under way.
  struct Sum {
    Pack leading[kIsWide ? kMaxRank / Lanes : Packs], last;
  };

  const Index rank;
  Pack is_new;  // 1 in the lanes of the last register that no other holds

  explicit Space(Index rank) : rank(rank) {
    for (int lane = 0; lane < Lanes; ++lane) is_new[lane] = lane >= packs() * Lanes - rank;
  }

  INLINE Index packs() const { return kIsWide ? (rank + Lanes - 1) / Lanes : Packs; }

  template <class Visit>
  static INLINE void repeat(Index count, Visit visit) {
    if constexpr (kIsWide) {
      for (Index p = 0; p < count; ++p) visit(p);
    } else {
      UNROLLED for (Index p = 0; p < count; ++p) visit(p);
    }
  }

  // `of` may read the row that is written.
  template <class Of>
  INLINE void write(T* row, Of of) const {
    const Pack last = of(rank - Lanes);
    repeat(packs() - 1, [&](Index p) INLINED { Base::store(row + p * Lanes, of(p * Lanes)); });
    Base::store(row + rank - Lanes, last);
  }
  INLINE void copy(T* to, const T* from) const {
    write(to, [&](Index at) INLINED { return Base::load(from + at); });
  }
  INLINE void clear(T* row) const {
    write(row, [](Index) INLINED { return Pack{}; });
  }

  INLINE void clear(Sum& sum) const {
    repeat(packs() - 1, [&](Index p) INLINED { sum.leading[p] = Pack{}; });
    sum.last = Pack{};
  }
  template <class Of>
  INLINE void add(Sum& sum, Of of) const {
    repeat(packs() - 1, [&](Index p) INLINED { sum.leading[p] += of(p * Lanes); });
    sum.last += of(rank - Lanes);
  }
  INLINE void copy(T* row, const Sum& sum) const {
    repeat(packs() - 1, [&](Index p) INLINED { Base::store(row + p * Lanes, sum.leading[p]); });
    Base::store(row + rank - Lanes, sum.last);
  }

  // results[k] is the sum of all the numbers in the row of(k, ·).
  template <int Count, class Of>
  INLINE void sum_up(T* results, Of of) const {
    Pack sums[Count];
    UNROLLED for (int k = 0; k < Count; ++k) sums[k] = of(k, rank - Lanes) * is_new;
    repeat(packs() - 1, [&](Index p) INLINED { UNROLLED for (int k = 0; k < Count; ++k) sums[k] += of(k, p * Lanes); });
    if constexpr (Count == 4) return Base::totals(results, sums);
    UNROLLED for (int k = 0; k < Count; ++k) results[k] = Base::total(sums[k]);
  }
  INLINE T dot(const T* first, const T* second) const {
    T result;
    sum_up<1>(&result, [&](int, Index at) INLINED { return Base::load(first + at) * Base::load(second + at); });
    return result;
  }

  INLINE void prefetch(const T* row) const {
    constexpr Index kLine = kCacheLine / sizeof(T);
    repeat((packs() * Lanes + kLine - 1) / kLine, [&](Index line) INLINED { __builtin_prefetch(row + line * kLine); });
    __builtin_prefetch(row + rank - 1);
  }
};

}  // namespace jaxcomp
