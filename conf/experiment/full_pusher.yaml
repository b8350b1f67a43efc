# @package _global_
# AC-TD3 against TD3 on Pusher, at the paper's length.
checkpoint:
  weights_every: 100_000 # for acdq probe
hydra:
  sweeper:
    params:
      algo: td3,ac_td3
      env: pusher
      seed: 0-2
