defaults:
  - base

_target_: crflayers.train.networks.deeplabv3
backbone: resnet101
output_stride: 8
pretrained: voc  # torchvision's published weights, their file, or null
