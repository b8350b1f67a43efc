# @package _global_
defaults:
  - /base/acdq/soft
  - _self_
  - override /estimator: truncated_quantiles

algo:
  name: tqc
  actor_climbs: mean
