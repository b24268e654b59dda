"""Runs and maps over a list of scenes, of which one is open at a time."""
