# The default kernels, and attention on a learned projection of the network's features.
# Under mean field every pixel has a gradient for that projection; under l2fw only the undecided ones do.
defaults:
  - base

solver: mf
temperature: 2.0
kernels:
  attention: {type: attention, temperature: 0.1, weight: 3, channels: 384, project: 64, sigma_space: 200}
learn: [weights, compatibility, bandwidths]
