# @package _global_
defaults:
  - /base/soft
  - _self_
  - override /estimator: truncated_quantiles

algo:
  name: tqc
  actor_climbs: mean
