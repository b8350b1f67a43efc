# @package _global_
# AC-CDDQN against DQN and clipped Double DQN on Asterix, over a fifth of the paper's frames.
steps: 1_000_000
hydra:
  sweeper:
    params:
      algo: dqn,cddqn,ac_cddqn
      env: asterix
      seed: 0-4
