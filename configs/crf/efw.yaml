defaults:
  - base

solver: efw
