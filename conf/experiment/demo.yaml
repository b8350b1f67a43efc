# @package _global_
# A small K sweep, for about five minutes on two cores.
steps: 6_000
algo:
  warmup: 1_000
eval:
  every: 1_000
hydra:
  sweeper:
    params:
      algo: td3,ac_td3
      env: reacher
      k: 1,32,128
      seed: 0-2
