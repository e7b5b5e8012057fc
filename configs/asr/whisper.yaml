# Fine-tunes the pretrained front end through a frozen Whisper, on distant talkers in simulated rooms.
model:
  learning_rate: 0.00001  # The recogniser's, if it is not frozen.
  front_end_learning_rate: 0.0002
  recognizer:
    class_path: recipes.asr.pretrained.Pretrained
    init_args: {name: openai/whisper-tiny, language: en}
  front_end:
    class_path: torchdiva.FrontEnd.pretrained
    init_args: {dereverberate: true}
data:
  class_path: torchdiva.training.SimulatedData
  init_args:
    speech: data/librispeech/train
    noise: data/more_noise/train
    test_speech: data/librispeech/test
    test_noise: data/more_noise/test
    conditions: {channels: [4, 6], seconds: null, snr: [0, 10], rival: 0.3, least_lead: 3, distant: 1}
    scenes: [1000, 48, 96]
    rooms: [120, 12, 24]
    batch_size: 2
trainer:
  default_root_dir: runs/asr-whisper
  max_epochs: 4
  gradient_clip_val: 1.0
  num_sanity_val_steps: 0
