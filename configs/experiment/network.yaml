# @package _global_
# The network alone: SGD with momentum 0.9 and the poly schedule.
defaults:
  - override /model: xception65
  - override /crf: none

data: {train_split: "${data.full_split}"}
trainer: {max_epochs: "${data.network_epochs}"}
