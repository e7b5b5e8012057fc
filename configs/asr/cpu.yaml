# The recogniser alone, on clean speech and on one microphone in noisy rooms, near and distant.
model:
  recognizer: recipes.asr.recognizer.Recognizer
data:
  class_path: torchdiva.training.SimulatedData
  init_args:
    speech: data/an4/train
    noise: data/noise/train
    test_speech: data/an4/test
    test_noise: data/noise/test
    conditions: {channels: [1, 1], seconds: null, snr: [0, 25], rival: 0, clean: 0.3, distant: 0.5}
    scenes: [4000, 96, 130]
    rooms: [120, 24, 40]
    batch_size: 16
trainer:
  default_root_dir: runs/asr
  accelerator: cpu
  max_epochs: 12
  gradient_clip_val: 5.0
  num_sanity_val_steps: 0
