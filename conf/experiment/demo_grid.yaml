# @package _global_
# AC-CDQ against K on the grid world, in seconds.
trials: 500
eval:
  every: 200
hydra:
  sweeper:
    params:
      algo: q,ac_cdq
      env: gridworld
      k: 1,2,3,4
