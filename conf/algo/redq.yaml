# @package _global_
defaults:
  - /base/acdq/high_utd
  - _self_
  - override /estimator: random_subset

algo:
  name: redq
