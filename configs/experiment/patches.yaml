# @package _global_
# A linear head on a frozen DINOv2, trained jointly with colour and a learned attention kernel; crf=none is the control.
# Images are whole and unchanged, so with model.cache=FOLDER the encoder sees each only once.
defaults:
  - override /model: dinov2
  - override /crf: attention
  - override /optimizer@optim.optimizer: adam

data: {batch_size: 1, crop_size: null, scales: [1.0, 1.0], flip: false, num_workers: 0}
freeze_network: encoder
crf_from_epoch: 4
checkpoint_every: null
optim: {head_lr: 0.003, crf_lr: 0.16, weight_decay: 0.01, warmup_steps: 10}
trainer: {max_epochs: 6, accumulate_grad_batches: 4, check_val_every_n_epoch: 1000}
