name: gym
kind: gym
id: ??? # a Gymnasium id, or module:Id
kwargs: {}
max_episode_steps: null # the task's own limit, or 10,000 if it has none
wrappers: [] # such as [NormalizeObservation], from the inside out
