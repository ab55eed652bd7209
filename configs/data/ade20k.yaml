# The scene parsing benchmark, ADEChallengeData2016.
defaults:
  - folder

num_classes: 150
ignore_index: 0
first_label: 1
