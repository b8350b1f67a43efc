# @package _global_
# Figure 2: AC-CDDQN against its baselines.
hydra:
  sweeper:
    params:
      algo: dqn,ddqn,averaged_dqn,cddqn,ac_cddqn
      env: asterix,breakout,seaquest,space_invaders
      seed: 0-4
