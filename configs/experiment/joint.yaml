# @package _global_
# Table 2: joint training from a trained network (checkpoint=...). The CRF has three matrices of classes.
defaults:
  - paper_crf
  - override /model: xception65

data: {train_split: "${data.full_split}"}
crf: {iterations: 5, per_class: matrix, compatibility: full, compatibility_noise: 0.01, skip: unless_mf}
optim: {network_lr: 1.0e-4, crf_lr: 0.01}
trainer: {max_epochs: "${data.joint_epochs}"}
