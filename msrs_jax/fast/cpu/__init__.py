"""Building and calling the C++ kernels."""
