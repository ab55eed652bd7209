defaults:
  - base

solver: fw
