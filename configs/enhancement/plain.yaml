# On top of cpu.yaml, with --model.weights_from its result. lone.yaml follows it.
# Without it, the model harms a distant talker in a quiet room. It is short and gentle, because more
# of it, like distant.yaml, costs a decibel against a near rival.
model:
  learning_rate: 0.00003
  front_end:
    init_args:
      layer:
        init_args:
          source_model:
            class_path: torchdiva.source_models.Neural
            init_args: {scouts: true}
data:
  init_args:
    conditions:
      snr: [-1, 20]
      usual_snr: -1
      distant: 0.05
    scenes: [500, 8, 200]
    rooms: [60, 8, 40]
trainer:
  default_root_dir: runs/plain
  max_epochs: 1
