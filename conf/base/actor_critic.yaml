# @package _global_
defaults:
  - continuous
  - _self_

# Noise is in fractions of each action dimension's half-range.
algo:
  agent: actor_critic
  policy_delay: 2
  exploration_noise: 0.1
  smoothing_noise: 0.2
  smoothing_clip: 0.5
  actors: 1
  candidate_noise: ${oc.select:env.candidate_noise,0.05}
  clamp_candidates: false
  separate_pairs: false
