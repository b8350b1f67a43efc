# @package _global_
# Table 1, and Figures 5 and 8: AC-TD3 against its baselines, with the bias curves.
# The warm-up is the authors'. On Ant, TD3 learns sooner with algo.warmup=25000.
hydra:
  sweeper:
    params:
      algo: ac_td3,td3,sac,ddpg
      env: pusher,reacher,walker2d,hopper,swimmer,ant
      seed: 0-9
