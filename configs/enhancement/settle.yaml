# After choice.yaml, with --ckpt_path its last checkpoint: corrects the teacher only where it is
# plainly wrong, which wins back some of how well it separates two talkers.
model:
  least_contrast: 0.15
  teacher_weight: 5.0
  updates: 5
trainer:
  max_epochs: 5
  max_steps: 3000
