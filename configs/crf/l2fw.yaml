defaults:
  - base

solver: l2fw
