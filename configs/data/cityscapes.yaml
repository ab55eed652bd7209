defaults:
  - base

name: cityscapes
num_classes: 19
crop_size: 769
extra_labels: null  # CITY/*.png labelIds for train_extra, instead of gtCoarse
final_split: train+train_extra
final_late_split: train+val
network_epochs: 500
joint_epochs: 100
final_epochs: 200
