root: null
logits: null  # a folder of cached logits, which then replace the network
train_split: train
late_split: null  # replaces train_split from late_epoch on
late_epoch: 150
val_split: val
batch_size: 16  # over all processes
crop_size: 513
scales: [0.5, 2.0]
flip: true
num_workers: 4
submission_folder: masks
# What the recipes use on this data.
full_split: train
final_split: train+val
final_late_split: null
network_epochs: 50
joint_epochs: 20
final_epochs: 50
