defaults:
  - base

_target_: crflayers.train.networks.deeplabv3plus
encoder: tu-xception65
output_stride: 16
decoder_channels: 256
decoder_atrous_rates: null  # 6, 12 and 18 at stride 16; twice that at stride 8
pretrained: imagenet  # of the encoder: imagenet, a file or null
