# @package _global_
# The CRF alone, on a frozen network (checkpoint=...) or on cached logits (data.logits=...).
defaults:
  - override /optimizer@optim.optimizer: adam

freeze_network: true
loss: soft_iou
data: {batch_size: 1, crop_size: 321, scales: [1.0, 1.0]}
crf:
  per_class: true
  kernels:
    bilateral: {sigma_space: 60, sigma_color: 5, weight: 3}
    near: {type: bilateral, sigma_space: 8, sigma_color: 12, weight: 2.5}
    spatial: {sigma: 1.3, weight: 2}
optim: {crf_lr: 0.09}
trainer: {max_epochs: 1}
