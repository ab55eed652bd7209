# @package _global_
# A few joint steps of a small network and the CRF. Nothing is downloaded.
defaults:
  - override /model: small

data: {batch_size: 4, crop_size: 129, num_workers: 0}
crf: {compatibility: full}
trainer: {max_steps: 8, check_val_every_n_epoch: 1000, limit_val_batches: 2, log_every_n_steps: 1}
