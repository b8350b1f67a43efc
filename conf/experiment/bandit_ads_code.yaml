# @package _global_
# Figure 1b with the released code's 10,000 visitors an ad.
env:
  visitors: ${product:${env.ads},10000}
hydra:
  sweeper:
    params:
      algo: bandit
      env: ads
      estimator: single,double,clipped_double,action_candidate
      env.ads: range(10,101,10)
