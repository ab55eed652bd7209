# @package _global_
# The network alone, from the COCO stage (checkpoint=...): SGD with momentum 0.9 and the poly schedule.
defaults:
  - override /model: xception65
  - override /crf: none

data: {train_split: "${data.full_split}"}
optim: {network_lr: 0.001}
trainer: {max_epochs: "${data.network_epochs}"}
