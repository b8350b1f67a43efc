# @package _global_
defaults:
  - /base/tabular
  - _self_
  - override /estimator: action_candidate
  - override /env: gridworld

algo:
  name: ac_cdq
