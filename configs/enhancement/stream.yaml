# For recipes.enhancement.stream. This run made the postfilter of StreamingFrontEnd.pretrained.
model:
  learning_rate: 0.003
data:
  class_path: torchdiva.training.StreamData
  init_args:
    speech: data/librispeech/train
    noise: data/noise/train
    more_speech: [data/more_speech/train]
    more_noise: [data/more_noise/train]
    music: data/music/train
    test_speech: data/librispeech/test
    test_noise: data/noise/test
    conditions:
      channels: [2, 7]
      seconds: [8.0, 8.0]
      snr: [-3, 32]
      usual_snr: 3
      rival: 0.35
      least_lead: 2.0
      most_lead: 9.0
      music: 0.15
      music_snr: [-5, 8]
      pause: 0.3
      swapped: 0.3
      clipping: 0.03
      moving: 0.35
      distant: 0.8
      speed_spread: 0.15
      dry_targets: true
    scenes: [640, 24, 100]
    rooms: [100, 12, 40]
    batch_size: 4
trainer:
  default_root_dir: runs/stream
  accelerator: cpu
  max_epochs: 16
  gradient_clip_val: 1.0
  log_every_n_steps: 10
  num_sanity_val_steps: 0
