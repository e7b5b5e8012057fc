# For `python -m torchdiva.adapters.espnet_run enh_train`: fine-tunes the pretrained front end.
# `enh_inference --train_config` takes this file too, and then runs the model as it ships.
encoder: same
encoder_conf: {}
separator: torchdiva
separator_conf:
  num_spk: 1
  sample_rate: 16000
  ref_channel: 0
  model: pretrained
  dereverberate: true  # The references should then be dry speech.
decoder: same
decoder_conf: {}
model_conf: {}
preprocessor: null
init: null  # Any other value overwrites the pretrained weights.
criterions:
  - {name: si_snr, conf: {}, wrapper: pit, wrapper_conf: {weight: 1.0}}
optim: adamw
optim_conf: {lr: 0.0003}
grad_clip: 1.0
batch_type: unsorted
batch_size: 4
max_epoch: 10
best_model_criterion: [[valid, loss, min]]
keep_nbest_models: 1
