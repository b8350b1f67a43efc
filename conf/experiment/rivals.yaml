# @package _global_
# AC-TD3 against its baselines and later rivals, in under three core-hours. The networks are small.
# The short horizon and quick targets give a critic with one update a step the time to converge.
steps: 20_000
algo:
  warmup: 1_000
  hidden: [64, 64]
  gamma: 0.95
  tau: 0.02
eval:
  every: 1_000
hydra:
  sweeper:
    params:
      algo: td3,sac,ac_td3,redq,droq,tqc,sd3
      env: reacher
      seed: 0-4
