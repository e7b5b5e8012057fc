# After cpu.yaml, with --model.weights_from: near and distant talkers, as a microphone hears them.
model:
  learning_rate: 0.0005
  measures: {si_sdr: 1.0, spectrum: 1.0}
data:
  init_args:
    more_speech: [data/more_speech/train]
    more_noise: [data/more_noise/train]
    conditions:
      seconds: [1.0, 7.0]
      snr: [-5, 40]
      usual_snr: -2
      least_lead: 1.0
      most_lead: 8.0
      distant: 0.5
      rival: 0.5
      gain_spread: 3
    scenes: [1000, 16, 200]
    rooms: [80, 24, 40]
trainer:
  default_root_dir: runs/distant
  max_epochs: 5
