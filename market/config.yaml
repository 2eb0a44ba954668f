format: 2
problem:
  name: tests.stored.format-1.manual.weighted-cost:Market
algorithm:
  name: regenerative
  gain:
    initial: 0.03
    exponent: 1.0
    timescale: 10000.0
    hold: 0.0
  estimator: marbach
  baseline: true
  average_offers: true
  units: relative
  normalize_gradient: true
  brake: true
  averaging: 3.0
  batch: null
seed: 0
budget: 30000
