# Never run on a GPU. It follows dry.yaml, from scratch and with more of everything.
model:
  learning_rate: 0.002
  measures: {si_sdr: 0.2, spectrum: 1.0, envelopes: 1.0}
  front_end:
    class_path: torchdiva.FrontEnd
    init_args:
      sample_rate: 16000
      dereverberate: true
      cuda_graphs: true
      layer:
        class_path: torchdiva.FastDIVA
        init_args:
          source_model:
            class_path: torchdiva.source_models.Neural
            init_args: {bands: 64, width: 48, depth: 3, stride: 3}
data:
  class_path: torchdiva.training.SimulatedData
  init_args:
    speech: data/LibriSpeech/train-clean-100
    noise: data/noise/train
    test_speech: data/LibriSpeech/test-clean
    test_noise: data/noise/test
    conditions:
      seconds: [1.0, 8.0]
      snr: [-5, 40]
      usual_snr: 0
      least_lead: 2.0
      distant: 0.75
      rival: 0.4
      gain_spread: 3
      dry_targets: true
    scenes: [20000, 500, 1000]
    rooms: [1000, 50, 100]  # Of each kind: 20 GB in the cache.
    batch_size: 16
    num_workers: 8
trainer:
  default_root_dir: runs/enhancement-gpu
  accelerator: gpu
  precision: bf16-mixed
  max_epochs: 50
  gradient_clip_val: 1.0
