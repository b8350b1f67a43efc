# @package _global_
# AC-CDDQN against DQN and clipped Double DQN, at the paper's length.
checkpoint:
  weights_every: 100_000 # for acdq probe
hydra:
  sweeper:
    params:
      algo: dqn,cddqn,ac_cddqn
      env: breakout
      seed: 0-2
