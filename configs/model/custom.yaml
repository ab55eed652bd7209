defaults:
  - base

_target_: ???  # its arguments follow as +model.NAME=VALUE
pad_multiple: 32
