#include "launcher.h"

#pragma GCC visibility push(default)
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxcomp_launch, jaxcomp::launch,
                              jaxcomp::with_arguments(xla::ffi::Ffi::Bind().Ctx<xla::ffi::PlatformStream<void*>>()),
                              {xla::ffi::Traits::kCmdBufferCompatible});
#pragma GCC visibility pop
