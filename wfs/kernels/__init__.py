"""The compiled per-frame path. Kernels work in float32 on arrays that the caller owns, and cannot allocate."""
