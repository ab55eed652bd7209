# @package _global_
# A new DeepLabv3+ head on the frozen encoder of a trained DeepLab (model.pretrained=FILE), small enough for a CPU.
# Small crops and heavy weights on rare classes teach it every class quickly; head_refine follows.
defaults:
  - override /model: mobilenet
  - override /crf: none
  - override /optimizer@optim.optimizer: adam

model:
  encoder: mobilenet_v2_deeplab
  decoder_channels: 128
  decoder_aspp_dropout: 0.1
  mean: [0.5, 0.5, 0.5]
  std: [0.5, 0.5, 0.5]
data: {batch_size: 8, balance: true, crop_size: 224, scales: [0.45, 0.9], color_jitter: 0.2, num_workers: 0}
freeze_network: encoder
class_weights: median_frequency
optim: {head_lr: 0.01, weight_decay: 0.01, warmup_steps: 10}
trainer: {max_steps: 400, check_val_every_n_epoch: 1000}
