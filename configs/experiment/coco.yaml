# @package _global_
# The Frank-Wolfe paper's first stage, with data=coco: from an ImageNet encoder, 50 epochs at 0.01.
defaults:
  - network
  - _self_

optim: {network_lr: 0.01}
