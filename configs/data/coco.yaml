defaults:
  - base

name: coco
num_classes: 21
