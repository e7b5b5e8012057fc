# Needs no data, and ends in seconds. The front end is blind, and has no parameters.
model:
  learning_rate: 0.01
  recognizer:
    class_path: recipes.asr.recognizer.Recognizer
    init_args: {max_tokens: 8, width: 32, depth: 1}
  front_end:
    class_path: torchdiva.FrontEnd
    init_args: {sample_rate: 16000, dereverberate: true}
data:
  class_path: torchdiva.training.SimulatedData
  init_args:
    conditions: {channels: [2, 2], seconds: null, snr: [10, 20], rival: 0, distant: 1}
    scenes: [16, 4, 4]
    rooms: [1, 1, 1]
    batch_size: 2
trainer:
  default_root_dir: runs/asr-tiny
  accelerator: cpu
  max_epochs: 3
  gradient_clip_val: 5.0
  log_every_n_steps: 1
  num_sanity_val_steps: 0
