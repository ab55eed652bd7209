# @package _global_
# After `head_refine` (checkpoint=...): more steps with the CRF (crf=l2fw or crf=mf), or as a control without (crf=none).
defaults:
  - head_refine
  - _self_

data: {batch_size: 4}
crf: {compatibility: diagonal}
freeze_batch_norm: true
loss: soft_iou
optim: {head_lr: 5.0e-4, crf_lr: 0.01}
trainer: {max_steps: 200}
