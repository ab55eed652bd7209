# @package _global_
# The CRF alone, on a frozen network (checkpoint=...) or on cached logits (data.logits=...).
defaults:
  - override /optimizer@optim.optimizer: adam

freeze_network: true
data: {batch_size: 2, scales: [1.0, 1.0]}
crf: {compatibility: full, skip: unless_mf}
optim: {crf_lr: 0.01}
trainer: {max_epochs: 3}
