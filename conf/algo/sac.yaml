# @package _global_
defaults:
  - /base/continuous
  - _self_
  - override /estimator: clipped_double

algo:
  name: sac
  agent: sac
  initial_temperature: 1.0
  entropy_per_dimension: -1.0
