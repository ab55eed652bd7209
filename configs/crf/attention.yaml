# The default kernels, and attention on a learned projection of the network's features.
defaults:
  - base

solver: l2fw
kernels:
  attention: {type: attention, temperature: 0.1, weight: 3, channels: 384, project: 64, sigma_space: 200}
learn: [weights, compatibility, bandwidths]
