format: 2
problem:
  name: gym
  id: Pendulum-v1
  options:
    max_episode_steps: 10
algorithm:
  name: policy-search
  pairs: null
  width: 16
  perturbation: null
  learning_rate: 1.0
  robust: true
  workers: null
  paths: 32
  steps: null
seed: 0
budget: 3000
