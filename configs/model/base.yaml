weights: null  # of the whole network: a state dict or a checkpoint
ignore_keys: []
mean: null  # by default that of the encoder's published weights, or else ImageNet's
std: null
pad_multiple: 16
crf_features: null  # the submodule whose output an attention kernel reads, such as encoder
