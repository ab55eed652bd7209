defaults:
  - base

_target_: crflayers.train.networks.deeplabv3plus
encoder: tu-xception65
output_stride: 16
pretrained: imagenet  # of the encoder: imagenet, a file or null
mean: [0.5, 0.5, 0.5]
std: [0.5, 0.5, 0.5]
