root: null
logits: null  # a folder of cached logits, which then replace the network
# What the values in the masks mean.
ignore_index: null  # a number, a "#rrggbb" colour or a list; by default 255, unless that is the foreground
first_label: null  # the number of the first class; by default 0, or 1 if 0 is ignored
label_values: null  # the number of each class, if they are not consecutive
palette: null  # the colour of each class: a list, or a file with one a line
image_range: null  # the value of white, or [black, white]; by default 255, 65535 for 16 bits and 1 for floats
exif: auto  # whether photographs were labelled with their rotation applied: auto, apply or ignore
scan: true  # check every file before training
train_split: train
late_split: null  # replaces train_split from late_epoch on
late_epoch: 150
val_split: val
batch_size: 16  # over all processes
balance: false  # draw every class equally often, instead of every image
crop_size: 513  # or null for whole images, one at a time
scales: [0.5, 2.0]
flip: true
color_jitter: 0.0  # of brightness, contrast and saturation; or a list for them and hue
strokes: 0  # if positive, training sees only this many strokes of each region of a mask
num_workers: 4
submission_folder: masks
# What the recipes use on this data.
full_split: train
final_split: train+val
final_late_split: null
network_epochs: 50
joint_epochs: 20
final_epochs: 50
