# @package _global_
# The order of the value estimates, over a tenth as many frames as in the paper.
steps: 500_000
hydra:
  sweeper:
    params:
      algo: dqn,cddqn,ac_cddqn
      env: breakout
      seed: 0-2
