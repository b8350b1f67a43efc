# @package _global_
# Does TD3 learn Ant sooner with a longer warm-up? Three tenths of the paper's length.
steps: 300_000
hydra:
  sweeper:
    params:
      algo: td3
      env: ant
      algo.warmup: 25_000,10_000
      seed: 0-4
