# @package _global_
# Figure 1c with the released code's 10,000 visitors an ad.
env:
  visitors: ${product:${env.ads},10000}
hydra:
  sweeper:
    params:
      algo: bandit
      env: ads
      estimator: single,double,clipped_double,action_candidate
      env.max_rate: 0.03,0.04,0.05,0.06,0.07,0.08,0.09,0.1
