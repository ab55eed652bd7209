# @package _global_
# Table 1, for `crflayers eval checkpoint=...`: an untrained Potts CRF on a trained network.
defaults:
  - paper_crf
  - _self_

keep_crf: false
crf: {iterations: 10, skip: false}
