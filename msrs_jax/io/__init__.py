"""Reading and writing users' files, with NumPy and GDAL and no JAX."""
