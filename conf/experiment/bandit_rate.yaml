# @package _global_
# Figure 1c: bias² against the top click rate, with the text's 30,000 visitors.
hydra:
  sweeper:
    params:
      algo: bandit
      env: ads
      estimator: single,double,clipped_double,action_candidate
      env.max_rate: 0.03,0.04,0.05,0.06,0.07,0.08,0.09,0.1
