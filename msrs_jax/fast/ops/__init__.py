"""Convolution, batch norm and pooling: XLA's on accelerators, our kernels on a CPU."""
