defaults:
  - _self_
  - data: scenes
  - model: mobilenet
  - crf: l2fw
  - trainer: default
  - optimizer@optim.optimizer: sgd
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

output_dir: outputs/${now:%Y-%m-%d_%H-%M-%S}
seed: 0
checkpoint: null  # weights to start from, to score or to predict with
resume: null  # a checkpoint or run folder to continue; by default the last one in output_dir
checkpoint_every: 200  # steps
freeze_network: false
freeze_batch_norm: false
loss: cross_entropy

optim:
  network_lr: 0.007
  crf_lr: 0.01
  weight_decay: 4.0e-5  # of the network only
  poly_power: 0.9

eval:  # also for predict
  split: null  # data.val_split
  flip: false
  scales: [1.0]
  window: null  # the side of sliding windows
  overlap: 0.33
  boundary_width: 5
  pictures: 4
  device: auto

predict:
  logits: false  # write the network's logits instead of masks, for data.logits

hydra:
  run:
    dir: .
  sweep:
    dir: ${output_dir}
    subdir: ${hydra.job.num}
  output_subdir: null
  help:
    app_name: crflayers train | eval | predict
