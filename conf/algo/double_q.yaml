# @package _global_
defaults:
  - /base/tabular
  - _self_
  - override /estimator: double
  - override /env: gridworld

algo:
  name: double_q
