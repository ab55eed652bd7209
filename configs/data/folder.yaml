defaults:
  - base

name: folder
num_classes: ???
class_names: null
