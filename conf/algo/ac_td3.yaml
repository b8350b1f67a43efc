# @package _global_
defaults:
  - /base/actor_critic
  - _self_
  - override /estimator: action_candidate

algo:
  name: ac_td3
  actors: 2
  smoothing_noise: 0.1
