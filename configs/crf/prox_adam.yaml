defaults:
  - base

solver: prox_adam
