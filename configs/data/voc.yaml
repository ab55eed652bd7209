defaults:
  - base

name: voc
num_classes: 21
sbd: null  # for trainaug, if there is no SegmentationClassAug
submission_folder: results/VOC2012/Segmentation/comp6_test_cls
full_split: trainaug
