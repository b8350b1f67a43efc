# @package _global_
# AC-CDDQN against DQN and clipped Double DQN, at the paper's length.
hydra:
  sweeper:
    params:
      algo: dqn,cddqn,ac_cddqn
      env: breakout
      seed: 0-2
