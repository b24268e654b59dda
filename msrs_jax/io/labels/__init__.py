"""Labels from rasters and vector files, brought onto an image's grid."""
