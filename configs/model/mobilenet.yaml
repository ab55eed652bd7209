defaults:
  - base

_target_: crflayers.train.networks.deeplabv3plus
encoder: mobilenet_v2
output_stride: 16
pretrained: imagenet  # of the encoder: imagenet, a file or null
