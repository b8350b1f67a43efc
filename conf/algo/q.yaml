# @package _global_
defaults:
  - /base/tabular
  - _self_
  - override /estimator: single
  - override /env: gridworld

algo:
  name: q
