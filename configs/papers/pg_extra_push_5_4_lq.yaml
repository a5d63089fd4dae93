# Zeng, He and Wang, "A Fast Proximal Gradient Algorithm for Decentralized Composite Optimization
# over Directed Networks", section 5.4. The problem has many local optima, so the figure is the
# stationarity, where the paper takes each run's distance from its own limit.
problem: {name: lq_regression, rows: 150, features: 256, nonzeros: 25, weight: 0.01}
topology: {name: random, agents: 10, edges: 30, directed: true, weights: out_degree}
optimizer: {name: pg_extra_push}
train: {steps: 700, tolerance: 1e-10}
compare:
  title: "PG-ExtraPush 5.4: lq regression"
  seeds: 5
  plot: best
  methods:
    - {label: q=0, problem: {q: 0}, lr: [0.125*limit/L, 0.25*limit/L, 0.5*limit/L, limit/L]}
    - {label: q=1/2, problem: {q: 0.5}, lr: [0.125*limit/L, 0.25*limit/L, 0.5*limit/L, limit/L]}
    - label: q=2/3
      problem: {q: 0.6666666666666666}
      lr: [0.125*limit/L, 0.25*limit/L, 0.5*limit/L, limit/L]
