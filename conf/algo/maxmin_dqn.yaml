# @package _global_
defaults:
  - /base/deep_q
  - _self_
  - override /estimator: maxmin
  - override /env: breakout

algo:
  name: maxmin_dqn
