# @package _global_
defaults:
  - /base/actor_critic
  - _self_
  - override /estimator: softmax_double

algo:
  name: sd3
  separate_pairs: true
  hidden: [400, 300]
  lr: 1.0e-3
  batch_size: 100
  policy_delay: 1
  smoothing_noise: 0.0
  candidate_noise: 0.2
  clamp_candidates: true

k: 50
