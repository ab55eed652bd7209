# @package _global_
# The Frank-Wolfe paper's CRF (appendices D and E.1), which the other experiments include.
crf:
  unit_steps: true
  kernels:
    bilateral: {sigma_space: 80, sigma_color: 13, weight: 1, normalization: row}
    spatial: {sigma: 3, weight: 1, normalization: row}
