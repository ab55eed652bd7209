# @package _global_
# Table 3: fine-tuning on all labelled images (checkpoint=...), and test-time augmentation.
defaults:
  - joint
  - _self_

data: {train_split: "${data.final_split}", late_split: "${data.final_late_split}", val_split: null}
optim: {network_lr: 1.0e-3, crf_lr: 0.1}
trainer: {max_epochs: "${data.final_epochs}"}
eval: {split: test, flip: true, scales: [0.5, 0.75, 1.0, 1.25, 1.5, 1.75]}
