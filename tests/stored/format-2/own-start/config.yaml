format: 2
problem:
  name: tests.stored.problems:Walk
algorithm:
  name: rpafa2
  updates: null
  block: 48
  actor_gain:
    initial: 0.3
    exponent: 0.75
    timescale: 50.0
    hold: 50.0
  perturbation:
    initial: 1.0
    exponent: 0.0
    timescale: 1.0
    hold: 0.0
  units: relative
  normalize_gradient: true
  divide_by: distance
  rms_weight: 0.1
  rare_costs: true
  scale_to_components: true
  signs: independent
  hold_cycle: true
  common_random_numbers: true
  averaging: 2.0
  tolerance: null
  duel_period: null
  target_gap: 0.001
  evaluation: shared
  critic: table
  critic_gain:
    initial: 0.3
    exponent: 0.0
    timescale: 1.0
    hold: 0.0
  critic_averaging: 8.0
  critic_share: 0.25
  features: piecewise
  order: 4
  reference_state: null
  probes: mixture
seed: 0
budget: 40000
