early_stopping:
  _target_: lightning.pytorch.callbacks.EarlyStopping
  monitor: val/miou
  mode: max
  patience: 10  # validations
  min_delta: 0.0
  check_on_train_epoch_end: false
