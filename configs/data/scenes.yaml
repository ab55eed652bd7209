defaults:
  - base

name: scenes
num_classes: 5
size: 96
crop_size: 96
train_count: 2048
val_count: 64
num_workers: 0
scan: false  # there are no files
