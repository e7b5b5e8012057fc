# Fine-tunes the pretrained front end through a frozen Whisper, on your own recordings. Name lists
# of them with --data.train, and if you have them --data.validation and --data.test. A line needs
# `mixture` and `text`, and no clean target.
model:
  learning_rate: 0.00001  # The recogniser's, if it is not frozen.
  front_end_learning_rate: 0.0002
  recognizer:
    class_path: recipes.asr.pretrained.Pretrained
    init_args: {name: openai/whisper-base}
  front_end:
    class_path: torchdiva.FrontEnd.pretrained
    init_args: {dereverberate: true}
data:
  class_path: torchdiva.training.ManifestData
  init_args:
    batch_size: 2
trainer:
  default_root_dir: runs/asr-recordings
  max_epochs: 3
  gradient_clip_val: 1.0
  num_sanity_val_steps: 0
