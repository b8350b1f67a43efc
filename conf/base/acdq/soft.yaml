# @package _global_
defaults:
  - /base/continuous
  - _self_

algo:
  agent: sac
  initial_temperature: 1.0
  entropy_per_dimension: -1.0
  target_entropy: null # if given, it replaces the line above
  policy_delay: 1
  actor_climbs: min # or mean, of the critics
