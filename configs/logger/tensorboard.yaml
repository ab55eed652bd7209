tensorboard:
  _target_: lightning.pytorch.loggers.TensorBoardLogger
  name: ""
  version: logs
  default_hp_metric: false
