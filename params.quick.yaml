# What `make quick` changes in params.yaml.
dask: { workers: 1 }
paper: { horizon_steps: 3 }
hour: { steps: 2 }
scd: { horizon_steps: 6, alphas: [0, 1.0e-6, 1.0e-4, 1.0e-2] }
misocp: { time_limit_seconds: 3 }
theorem:
  horizon_steps: 3
  overfill: { horizon_steps: 3, alphas: [1.0e-4, 0.1, 10] }
sweep: { solar_percent: [50, 150] }
timing: { horizons: [1, 7], repeats: 2, coupled_repeats: 1 }
lifted: { horizons: [1], time_limit_seconds: 5 }
beyond: { horizon_steps: 1, placements: 3, cases: [HH] }
scaling:
  repeats: 1
  steps: 1
  sizes: { horizon_steps: [1, 3], der_buses: [4, 8], feeder_buses: [20, 40] }
