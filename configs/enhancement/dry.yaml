# After cpu.yaml and distant.yaml, with --model.weights_from: the dereverberating front end.
model:
  learning_rate: 0.0005
  measures: {si_sdr: 0.4, spectrum: 0.7, envelopes: 2.0}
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
      most_lead: 8.0
      distant: 0.75
      rival: 0.5
      gain_spread: 3
      dry_targets: true
trainer:
  default_root_dir: runs/dry
  max_epochs: 2
