# @package _global_
# Weak supervision on a frozen DINOv2: three strokes a region, and the CRF's energy as a loss for the other pixels.
# It follows `patches crf=none data.strokes=3` (checkpoint=...): a head that knows nothing would settle on one label.
defaults:
  - patches
  - override /crf: none
  - _self_

data: {strokes: 3}
crf_loss: {weight: 0.3, attention: 1.0}
optim: {head_lr: 0.001}
trainer: {max_epochs: 2}
