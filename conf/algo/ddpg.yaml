# @package _global_
defaults:
  - /base/actor_critic
  - _self_
  - override /estimator: single

algo:
  name: ddpg
  policy_delay: 1
  smoothing_noise: 0.0
