# DeepLabV3Plus with the defaults of segmentation-models-pytorch, for weights that were trained with it.
defaults:
  - resnet101

encoder: resnet34
decoder_atrous_rates: [12, 24, 36]
