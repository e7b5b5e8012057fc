# Never run on a GPU. Characters, and the front end trained with the recogniser.
model:
  learning_rate: 0.001
  recognizer:
    class_path: recipes.asr.recognizer.Recognizer
    init_args: {units: characters, max_tokens: 32, width: 512, depth: 16}
  front_end:
    class_path: torchdiva.FrontEnd.pretrained
    init_args: {dereverberate: true}
    dict_kwargs: {cuda_graphs: true}
data:
  class_path: torchdiva.training.SimulatedData
  init_args:
    speech: data/LibriSpeech/train-clean-100
    noise: data/noise/train
    test_speech: data/LibriSpeech/test-clean
    test_noise: data/noise/test
    conditions:
      seconds: null
      snr: [-5, 40]
      usual_snr: 5
      least_lead: 2.0
      distant: 0.75
      rival: 0.2
      gain_spread: 3
    scenes: [28000, 500, 2620]
    rooms: [1000, 50, 100]  # Of each kind: 20 GB in the cache.
    batch_size: 16
    num_workers: 8
trainer:
  default_root_dir: runs/asr-gpu
  accelerator: gpu
  precision: bf16-mixed
  max_epochs: 60
  gradient_clip_val: 5.0
