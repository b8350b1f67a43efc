# @package _global_
defaults:
  - /base/acdq/soft
  - _self_
  - override /estimator: clipped_double

algo:
  name: sac
