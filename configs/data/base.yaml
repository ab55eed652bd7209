root: null
logits: null  # a folder of cached logits, which then replace the network
train_split: train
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
network_epochs: 50
joint_epochs: 20
final_epochs: 50
