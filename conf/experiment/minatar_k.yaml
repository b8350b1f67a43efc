# @package _global_
# Figures 4 and 7: return and value estimate of AC-CDDQN against K.
hydra:
  sweeper:
    params:
      algo: dqn,cddqn,ac_cddqn
      env: asterix,breakout,seaquest,space_invaders
      k: 2,3,4
      seed: 0-4
