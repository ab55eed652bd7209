defaults:
  - default

accelerator: gpu
strategy: ddp
devices: -1
precision: 16-mixed
sync_batchnorm: true
