defaults:
  - base

solver: mf
