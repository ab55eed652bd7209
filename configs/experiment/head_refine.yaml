# @package _global_
# After `head` (checkpoint=...): crops near the images' own scale, and no class weights, which overdraw rare classes.
defaults:
  - head
  - _self_

data: {crop_size: 320, scales: [0.6, 1.2]}
class_weights: null
optim: {head_lr: 0.004}
trainer: {max_steps: 300}
