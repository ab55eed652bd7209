defaults:
  - base

solver: pgd
