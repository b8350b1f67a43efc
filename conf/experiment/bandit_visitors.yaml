# @package _global_
# Figure 1a: bias² against the number of visitors.
hydra:
  sweeper:
    params:
      algo: bandit
      env: ads
      estimator: single,double,clipped_double,action_candidate
      env.visitors: range(30000,300001,30000)
