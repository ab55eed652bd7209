# A linear head on the patches of a ViT, which also hands their features to the CRF. It needs the extra `features`.
defaults:
  - base

_target_: crflayers.train.networks.patches
encoder: facebook/dinov2-small  # a model's name on the hub, or its folder
pretrained: true
hidden: null  # the width of a hidden layer
cache: null  # a folder that keeps a frozen encoder's features of each input
pad_multiple: 1
