# @package _global_
defaults:
  - /base/acdq/high_utd
  - _self_
  - override /estimator: clipped_double

algo:
  name: droq
  layer_norm: true
  dropout: 0.01
