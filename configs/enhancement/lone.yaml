# On top of cpu.yaml and plain.yaml, with --model.weights_from their result. The plain model
# that ships is the mean of the weights before and after this run. Without it, the iterations can
# follow an echo of a talker who is alone. All of it would cost a decibel against a near rival.
model:
  learning_rate: 0.0002
data:
  init_args:
    conditions:
      snr: [-1, 7]
      usual_snr: null
      distant: 0
      lone: 0.25
    scenes: [400, 4, 200]
    rooms: [48, 4, 40]
trainer:
  default_root_dir: runs/lone
  max_epochs: 2
