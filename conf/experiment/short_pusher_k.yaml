# @package _global_
# A K ablation, a tenth as long as in the paper.
steps: 100_000
hydra:
  sweeper:
    params:
      algo: td3,ac_td3
      env: pusher
      k: 1,32,128
      seed: 0-2
