# For recipes.enhancement.supervised, with --model.weights_from the result of dry.yaml: whom the
# dereverberating front end extracts.
model:
  front_end:
    class_path: torchdiva.FrontEnd
    init_args:
      sample_rate: 16000
      dereverberate: true
      layer:
        class_path: torchdiva.FastDIVA
        init_args:
          num_iterations: 4
          source_model:
            class_path: torchdiva.source_models.Neural
            init_args: {stride: 3}
data:
  class_path: torchdiva.training.SimulatedData
  init_args:
    speech: data/librispeech/train
    noise: data/noise/train
    more_speech: [data/more_speech/train]
    more_noise: [data/more_noise/train]
    music: data/music/train
    test_speech: data/librispeech/test
    test_noise: data/noise/test
    conditions:
      channels: [2, 6]
      seconds: [3.0, 6.5]
      snr: [-5, 40]
      usual_snr: 0
      rival: 0.5
      least_lead: 2.0
      most_lead: 8.0
      music: 0.4
      brief: 0.35
      swapped: 0.4
      clipping: 0.08
      moving: 0.3
      distant: 0.7
      gain_spread: 3
      speed_spread: 0.15
      dry_targets: true
    scenes: [150, 20, 200]
    rooms: [60, 12, 40]
    batch_size: 1
trainer:
  default_root_dir: runs/choice
  accelerator: cpu
  max_epochs: 3
  log_every_n_steps: 10
  num_sanity_val_steps: 0
