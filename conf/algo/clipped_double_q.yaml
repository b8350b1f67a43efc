# @package _global_
defaults:
  - /base/tabular
  - _self_
  - override /estimator: clipped_double
  - override /env: gridworld

algo:
  name: clipped_double_q
