# @package _global_
# TD3 with its own smoothing noise and with AC-TD3's, a tenth as long as in the paper.
steps: 100_000
hydra:
  sweeper:
    params:
      algo: td3
      env: pusher
      algo.smoothing_noise: 0.1,0.2
      seed: 0-2
