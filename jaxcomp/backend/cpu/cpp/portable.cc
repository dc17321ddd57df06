// The kernels for any processor of this architecture: with SSE2, or with NEON.
#define REGISTER_BYTES 16
#include "handler.h"

// The widest build that this processor can run, as a place in `library.BUILDS`.
extern "C" __attribute__((visibility("default"))) int jaxcomp_widest_build() {
#ifdef __x86_64__
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
  return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512dq") ? 2 : 1;
#else
  return 0;
#endif
}
