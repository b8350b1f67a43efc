# @package _global_
defaults:
  - /base/deep_q
  - _self_
  - override /estimator: action_candidate
  - override /env: breakout

algo:
  name: ac_cddqn
