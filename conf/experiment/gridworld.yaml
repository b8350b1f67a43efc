# @package _global_
# Figure 3 (N = 5, 6) and Figure 6 (N = 3, 4): reward and start value.
hydra:
  sweeper:
    params:
      algo: q,double_q,clipped_double_q,ac_cdq
      env: gridworld
      env.size: 3,4,5,6
      k: 2,3
