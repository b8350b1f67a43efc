# @package _global_
# Figure 1b: bias² against the number of ads, with the text's 30,000 visitors.
hydra:
  sweeper:
    params:
      algo: bandit
      env: ads
      estimator: single,double,clipped_double,action_candidate
      env.ads: range(10,101,10)
