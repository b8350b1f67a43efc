# @package _global_
defaults:
  - /base/actor_critic
  - _self_
  - override /estimator: clipped_double

algo:
  name: td3
