file: null  # a preset or a file of `crflayers tune`; it replaces solver, iterations and kernels
solver_options: {}
iterations: 5
kernels:
  bilateral: {type: bilateral, sigma_space: 40, sigma_color: 5, weight: 4}
  spatial: {type: spatial, sigma: 1.5, weight: 2}
per_class: false  # true: a weight per kernel and class; matrix: one per kernel and pair of classes
unit_steps: false  # steps of 1 for pgd, pgm and admm, as in the Frank-Wolfe paper
compatibility: potts
compatibility_noise: 0.0
learn: [weights, compatibility]
skip: null  # true, false, unless_mf, or null for the solver's default
recompute: false
shortcuts: true
keep_areas: false  # true, or labels: each class keeps the area that the network gave it
temperature: 1.0  # divides the logits
