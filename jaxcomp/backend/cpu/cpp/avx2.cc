// The same kernels, compiled with AVX2 and FMA. They are loaded only where the processor has both.
#define REGISTER_BYTES 32
#include "handler.h"
