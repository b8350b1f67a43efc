# @package _global_
# What REDQ and DroQ share: 20 updates of the critics a step, then one of the actor.
defaults:
  - /base/acdq/soft
  - _self_

algo:
  warmup: 5_000
  utd: 20
  policy_delay: ${algo.utd}
  actor_climbs: mean
  target_entropy: "${by_name:${env.name}, {hopper: -1, halfcheetah: -3, walker2d: -3, ant: -4}, null}"
