# @package _global_
# Is the gain on Ant there, and is it K's or the second actor's? At the paper's length.
# The warm-up is the authors'. On Ant, TD3 learns sooner with algo.warmup=25000.
checkpoint:
  weights_every: 100_000 # for acdq probe
hydra:
  sweeper:
    params:
      algo: td3,ac_td3
      env: ant
      k: 1,128
      seed: 0-2
