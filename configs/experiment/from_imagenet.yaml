# @package _global_
# A DeepLabv3+ head on timm's frozen ImageNet ResNet-50, sized for a CPU and a few hundred images.
defaults:
  - override /model: resnet101
  - override /crf: none
  - override /optimizer@optim.optimizer: adam

model: {encoder: tu-resnet50.a1_in1k, decoder_channels: 128, decoder_aspp_dropout: 0.1}
data: {batch_size: 8, balance: true, crop_size: 256, scales: [0.5, 1.1], color_jitter: 0.2, num_workers: 0}
freeze_network: encoder
optim: {head_lr: 0.004, weight_decay: 0.05, warmup_steps: 20}
trainer: {max_steps: 1500, check_val_every_n_epoch: 1000}
