defaults:
  - base

solver: fista
