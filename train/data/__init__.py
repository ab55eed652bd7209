"""Data sets: each source lists its samples, and one Dataset loads them all."""
