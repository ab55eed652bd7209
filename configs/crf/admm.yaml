defaults:
  - base

solver: admm
