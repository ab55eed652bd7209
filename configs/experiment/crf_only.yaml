# @package _global_
# The CRF alone, on a frozen network (checkpoint=...) or on cached logits (data.logits=...).
# SGD leaves the weights of rare classes near their start; Adam moves them as far as the others, and overfits.
freeze_network: true
loss: soft_iou
data: {batch_size: 1, crop_size: 321, scales: [1.0, 1.0]}
crf: {per_class: true}
optim: {crf_lr: 3.0}
trainer: {max_epochs: 1, gradient_clip_val: 0.01}
