# @package _global_
# As short_hopper_sac, with the learning rate and the warm-up of the public runs (Bhatt et al. 2024).
steps: 100_000
algo:
  lr: 1e-3
  warmup: 5_000
hydra:
  sweeper:
    params:
      algo: sac
      env: hopper
      seed: 0-4
