defaults:
  - base

_target_: crflayers.train.networks.deeplabv3plus
encoder: mobilenet_v2
output_stride: 16
decoder_channels: 64
decoder_atrous_rates: null
pretrained: null
