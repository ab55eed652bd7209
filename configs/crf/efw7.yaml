defaults:
  - base

solver: efw
solver_options: {regularization: 0.7}
