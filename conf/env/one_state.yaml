name: one_state
kind: one_state
arms: 40
reward_std: 10.0
