"""The demo: generated scenes, a small network, and their training. It needs only the core package."""
