"""The devices of a run, and joining its hosts."""
