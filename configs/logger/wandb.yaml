wandb:
  _target_: lightning.pytorch.loggers.WandbLogger
  project: crflayers
  name: null
  offline: false
