# @package _global_
# Weak supervision: three strokes a region, and the CRF's energy as a loss for the rest (crf_loss.weight=0 without).
# It follows `head data.strokes=3` (checkpoint=...), since a head that knows nothing yet would settle on one label.
defaults:
  - head_refine
  - _self_

data: {strokes: 3}
crf_loss: {weight: 2.0}
trainer: {max_steps: 200}
