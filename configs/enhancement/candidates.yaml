# For recipes.enhancement.candidates, with --model.weights_from the result of dry.yaml. This run
# made the dereverberating model that ships.
model:
  learning_rate: 0.0015
  measures: {si_sdr: 0.4, spectrum: 0.7, envelopes: 2.0}
  front_end:
    class_path: torchdiva.FrontEnd
    init_args:
      sample_rate: 16000
      dereverberate: true
      layer:
        class_path: torchdiva.FastDIVA
        init_args:
          num_iterations: 10
          source_model:
            class_path: torchdiva.source_models.Neural
            init_args: {stride: 3, compares_candidates: true}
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
      channels: [3, 7]
      seconds: [2.5, 6.5]
      snr: [-5, 35]
      usual_snr: 0
      rival: 0.45
      least_lead: 1.0
      most_lead: 7.0
      music: 0.35
      brief: 0.25
      swapped: 0.4
      clipping: 0.06
      moving: 0.35
      distant: 0.8
      gain_spread: 3
      speed_spread: 0.15
      dry_targets: true
    scenes: [600, 60, 200]
    rooms: [160, 16, 40]
    batch_size: 2
trainer:
  default_root_dir: runs/candidates
  accelerator: cpu
  max_epochs: 10
  gradient_clip_val: 1.0
  log_every_n_steps: 10
  num_sanity_val_steps: 0
