// The library's entry points: the one that XLA calls, and its version.
#pragma once

#include "kernels.h"
#include "xla/ffi/api/ffi.h"

namespace jaxcomp {

namespace ffi = xla::ffi;

inline Array describe(const ffi::AnyBuffer& buffer, Index batch_axes) {
  const auto shape = buffer.dimensions();
  Index bytes = ffi::ByteWidth(buffer.element_type());
  for (size_t axis = batch_axes; axis < shape.size(); ++axis) bytes *= shape[axis];
  return {static_cast<char*>(buffer.untyped_data()), shape.begin(), Index(shape.size()), bytes};
}

inline ffi::Error handle(ffi::ThreadPool pool, ffi::RemainingArgs arguments, ffi::RemainingRets results,
                         std::string_view kernel, Index rank, Index work, bool splits, Index batch_axes) {
  const bool is_double = (*results.get<ffi::AnyBuffer>(0))->element_type() == ffi::F64;
  Call call{kernel, rank, work, batch_axes, splits, is_double, {}, {}};
  call.inputs.reserve(arguments.size()), call.outputs.reserve(results.size());
  for (size_t i = 0; i < arguments.size(); ++i) call.inputs.push_back(describe(*arguments.get<ffi::AnyBuffer>(i), batch_axes));
  for (size_t i = 0; i < results.size(); ++i) {
    const ffi::AnyBuffer buffer = **results.get<ffi::AnyBuffer>(i);
    call.outputs.push_back(describe(buffer, batch_axes));
    ask_for_huge_pages(buffer.untyped_data(), buffer.size_bytes());
  }
  const Threads threads{std::max<Index>(pool.num_threads(), 1), [&pool](auto work) { pool.Schedule(std::move(work)); }};
  try {
    call.run(threads);
  } catch (const std::exception& error) {
    return ffi::Error::InvalidArgument("jaxcomp's kernel " + std::string(kernel) + " failed: " + error.what());
  }
  return ffi::Error::Success();
}

}  // namespace jaxcomp

#pragma GCC visibility push(default)
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxcomp_kernel, jaxcomp::handle,
                              xla::ffi::Ffi::Bind()
                                  .Ctx<xla::ffi::ThreadPool>()
                                  .RemainingArgs()
                                  .RemainingRets()
                                  .Attr<std::string_view>("kernel")
                                  .Attr<std::int64_t>("rank")
                                  .Attr<std::int64_t>("work")
                                  .Attr<bool>("splits")
                                  .Attr<std::int64_t>("batch_axes"));

// It rises whenever a kernel's arguments change: see `library.VERSION`.
extern "C" int jaxcomp_version() { return 6; }
#pragma GCC visibility pop
