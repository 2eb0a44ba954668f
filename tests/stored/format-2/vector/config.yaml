format: 2
problem:
  name: lost_sales
  lead_time: 2
  demand: poisson
  mean_demand: 5.0
  holding_cost: 1.0
  penalty: 4.0
  max_order: null
algorithm:
  name: coupled-ac
  pairs: null
  rollout: null
  width: 32
  critic: network
  learning_rate: null
  perturbation: 1.0
  threads: 1
seed: 0
budget: 40000
