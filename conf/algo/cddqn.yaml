# @package _global_
defaults:
  - /base/deep_q
  - _self_
  - override /estimator: clipped_double
  - override /env: breakout

algo:
  name: cddqn
