# After cpu.yaml, with --model.recognizer_from: the recogniser and the pretrained, dereverberating
# front end together, on the CTC loss alone.
model:
  learning_rate: 0.0002
  front_end_learning_rate: 0.0002
  front_end:
    class_path: torchdiva.FrontEnd.pretrained
    init_args: {dereverberate: true}
data:
  init_args:
    conditions: {channels: [4, 8], seconds: null, snr: [-1, 7], rival: 0, clean: 0, distant: 0.75}
    scenes: [600, 48, 130]
    batch_size: 8
trainer:
  default_root_dir: runs/asr-joint
  max_epochs: 3
