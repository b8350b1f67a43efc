# @package _global_
defaults:
  - /base/soft
  - _self_
  - override /estimator: clipped_double

algo:
  name: sac
