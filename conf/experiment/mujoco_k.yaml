# @package _global_
# Figure 9: AC-TD3 against K.
# The warm-up is the authors'. On Ant, TD3 learns sooner with algo.warmup=25000.
hydra:
  sweeper:
    params:
      algo: td3,ac_td3
      env: walker2d,pusher,swimmer,ant
      k: 32,64,128
      seed: 0-9
