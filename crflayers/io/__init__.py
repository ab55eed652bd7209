"""Reads and writes users' files. Errors name the file; writes are atomic."""
