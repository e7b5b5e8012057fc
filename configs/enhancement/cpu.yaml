# The main training of the weights that ship. One core is enough.
model:
  front_end:
    class_path: torchdiva.FrontEnd
    init_args:
      sample_rate: 16000
      layer:
        class_path: torchdiva.FastDIVA
        init_args:
          source_model: torchdiva.source_models.Neural
data:
  class_path: torchdiva.training.SimulatedData
  init_args:
    speech: data/librispeech/train
    noise: data/noise/train
    test_speech: data/librispeech/test
    test_noise: data/noise/test
    scenes: [1000, 96, 200]
    batch_size: 4
trainer:
  default_root_dir: runs/enhancement
  accelerator: cpu
  max_epochs: 12
  gradient_clip_val: 1.0
  log_every_n_steps: 10
  num_sanity_val_steps: 0
