format: 2
problem:
  name: lost_sales
  lead_time: 3
  demand: poisson
  mean_demand: 5.0
  holding_cost: 1.0
  penalty: 4.0
  max_order: null
algorithm:
  name: policy-search
  pairs: null
  width: 16
  perturbation: null
  learning_rate: 1.0
  robust: true
  workers: null
  paths: 32
  steps: 20
seed: 0
budget: 200000
