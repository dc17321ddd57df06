"""All that knows a device: kernels, control flow, precision, memory and compiling. It chooses when lowering."""
