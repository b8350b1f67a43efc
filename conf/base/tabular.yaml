# @package _global_
algo:
  agent: tabular
  gamma: 0.95
  warmup: 0
  epsilon_power: 0.5 # epsilon = 1 / n(s)^power
  lr_power: 0.8 # alpha = 1 / n(s, a)^power
  update: random # or simultaneous (Appendix B.2)
  random_ties: true
  initial_std: 0.0 # the tables start from N(0, initial_std^2)

k: 2 # the paper's, for four actions; with more, try 0.5, which is half of them
steps: 10_000
trials: 10_000
eval:
  every: 20
