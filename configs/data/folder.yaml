defaults:
  - base

name: folder
num_classes: ???
class_names: null
images: null  # the name of the images' folder, if it is not a usual one
masks: null  # likewise
mask_suffix: null  # what a mask's name adds to its image's, if it is not a usual one such as _mask
