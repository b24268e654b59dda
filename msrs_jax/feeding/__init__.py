"""Getting training batches onto the devices, many steps at a time."""
