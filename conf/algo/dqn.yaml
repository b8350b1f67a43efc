# @package _global_
defaults:
  - /base/deep_q
  - _self_
  - override /estimator: single
  - override /env: breakout

algo:
  name: dqn
