defaults:
  - base

solver: null
