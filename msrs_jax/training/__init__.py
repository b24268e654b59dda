"""The loop, the step, the optimiser and checkpoints."""
