# @package _global_
# AC-TD3 against its baselines and later rivals, as long as REDQ's and DroQ's papers ran them.
# Each agent has its default warm-up. On Ant, TD3 may then stand still throughout; it learns sooner
# with algo.warmup=25000.
steps: 300_000
hydra:
  sweeper:
    params:
      algo: td3,sac,ac_td3,redq,droq,tqc,sd3
      env: hopper,halfcheetah,walker2d,ant
      seed: 0-4
