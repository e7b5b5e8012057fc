# After cpu.yaml and distant.yaml, with --model.weights_from: the dereverberating front end.
model:
  learning_rate: 0.002
  measures: {si_sdr: 0.2, spectrum: 1.0, envelopes: 1.0}
  front_end:
    init_args:
      dereverberate: true
      layer:
        init_args:
          source_model:
            init_args: {stride: 3}
data:
  init_args:
    conditions:
      seconds: [1.0, 7.0]
      snr: [-5, 40]
      usual_snr: 0
      least_lead: 2.0
      distant: 0.75
      rival: 0.4
      gain_spread: 3
      dry_targets: true
trainer:
  default_root_dir: runs/dry
  max_epochs: 4
