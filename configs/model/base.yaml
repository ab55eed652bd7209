weights: null  # of the whole network: a state dict or a checkpoint
ignore_keys: []
mean: [0.485, 0.456, 0.406]
std: [0.229, 0.224, 0.225]
pad_multiple: 16
crf_features: null  # the submodule whose output an attention kernel reads, such as encoder
