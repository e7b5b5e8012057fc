# lightning.pytorch==2.6.6
seed_everything: 0
trainer:
  accelerator: cpu
  strategy: auto
  devices: auto
  num_nodes: 1
  precision: null
  logger: null
  callbacks: null
  fast_dev_run: false
  max_epochs: 1
  min_epochs: null
  max_steps: -1
  min_steps: null
  max_time: null
  limit_train_batches: null
  limit_val_batches: null
  limit_test_batches: null
  limit_predict_batches: null
  overfit_batches: 0.0
  val_check_interval: null
  check_val_every_n_epoch: 1
  num_sanity_val_steps: 0
  log_every_n_steps: 1
  enable_checkpointing: null
  enable_progress_bar: null
  enable_model_summary: null
  accumulate_grad_batches: 1
  gradient_clip_val: 1.0
  gradient_clip_algorithm: null
  deterministic: null
  benchmark: null
  inference_mode: true
  use_distributed_sampler: true
  profiler: null
  detect_anomaly: false
  barebones: false
  plugins: null
  sync_batchnorm: false
  reload_dataloaders_every_n_epochs: 0
  default_root_dir: runs/enhancement-tiny
  enable_autolog_hparams: true
  model_registry: null
model:
  front_end:
    class_path: torchdiva.FrontEnd
    init_args:
      sample_rate: 16000
      layer:
        class_path: torchdiva.FastDIVA
        init_args:
          num_sources: 1
          num_blocks: null
          num_iterations: 1
          scheme: symmetric
          source_model:
            class_path: torchdiva.source_models.Neural
            init_args:
              bands: 4
              width: 2
              depth: 1
          ref_channel: 0
          hessian: measured
          refine: true
          scaling: reference
          checkpoint: false
          backend: auto
  learning_rate: 0.01
data:
  class_path: torchdiva.training.SimulatedData
  init_args:
    speech: null
    noise: null
    test_speech: null
    test_noise: null
    conditions:
      channels:
      - 2
      - 3
      seconds:
      - 0.8
      - 1.0
      snr:
      - -1.0
      - 7.0
      moving: 0.5
      rival: 0.0
      least_lead: 0.0
      pause: 0.2
      clean: 0.0
    scenes:
    - 2
    - 2
    - 2
    rooms:
    - 1
    - 1
    - 1
    batch_size: 2
    num_workers: 0
    seed: 0
    cache: null
ckpt_path: null
weights_only: null
