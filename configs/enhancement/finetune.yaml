# The pretrained model, on your own recordings. Name them with --data.train and --data.validation.
model:
  learning_rate: 0.0001  # With more, a single step can change which candidate wins.
  measures: {si_sdr: 1.0, spectrum: 1.0}
  front_end:
    class_path: torchdiva.FrontEnd.pretrained
    init_args:
      dereverberate: false  # True if the targets are dry speech.
data:
  class_path: torchdiva.training.ManifestData
  init_args:
    crop: 6
    batch_size: 4
trainer:
  default_root_dir: runs/finetune
  max_epochs: 10
  gradient_clip_val: 1.0
  log_every_n_steps: 10
  num_sanity_val_steps: 0
