# Arguments of lightning.Trainer; add others as +trainer.NAME=VALUE.
accelerator: auto
strategy: auto
devices: 1
num_nodes: 1
precision: 32-true
max_epochs: 30
max_steps: -1  # replaces max_epochs if positive
accumulate_grad_batches: 1
gradient_clip_val: null
check_val_every_n_epoch: 1
limit_val_batches: 1.0
num_sanity_val_steps: 0
log_every_n_steps: 10
enable_progress_bar: true
