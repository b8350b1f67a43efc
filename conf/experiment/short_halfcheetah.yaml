# @package _global_
# The four continuous agents, a ninth as long as in the paper.
steps: 110_000
hydra:
  sweeper:
    params:
      algo: td3,sac,ddpg,ac_td3
      env: halfcheetah
      seed: 0-2
