"""A whole experiment: the run folder, stored models, testing and mapping."""
