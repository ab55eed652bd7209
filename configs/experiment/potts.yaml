# @package _global_
# Table 1, for `crflayers eval checkpoint=...`: an untrained Potts CRF on a trained network.
crf: {iterations: 10, skip: false}
