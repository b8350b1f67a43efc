# @package _global_
# K against the bias on one state with 40 actions, where V* = 0.
trials: 500
algo:
  initial_std: 1.0
hydra:
  sweeper:
    params:
      algo: q,double_q,clipped_double_q,ac_cdq
      env: one_state
      k: 1,2,3,4,6,10,20,40
