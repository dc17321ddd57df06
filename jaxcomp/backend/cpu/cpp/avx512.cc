// The same kernels, compiled with AVX-512. They are loaded only where the processor has it.
#define REGISTER_BYTES 64
#include "handler.h"
