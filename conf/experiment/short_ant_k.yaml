# @package _global_
# What does K do on Ant? Three tenths of the paper's length, with the warm-up that learns sooner.
# K=1 has AC-TD3's second actor and smaller smoothing noise, and no choice among candidates.
steps: 300_000
algo:
  warmup: 25_000
hydra:
  sweeper:
    params:
      algo: td3,ac_td3
      env: ant
      k: 1,128
      seed: 0-4
