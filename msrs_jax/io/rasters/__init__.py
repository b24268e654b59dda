"""Images in every format, seen as one kind of raster."""
