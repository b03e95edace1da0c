# The pipeline at the paper's scale. params.quick.yaml shrinks it for `make quick`.

# Where independent solves run. No result depends on this section, so it makes no stage stale.
dask:
  scheduler: null # a running cluster whose workers have this project, such as tcp://127.0.0.1:8786
  workers: 2 # of the local cluster, used where there is no scheduler; 1 runs in one process

paper:
  horizon_steps: 30 # of one minute each

hour:
  steps: 60 # of the receding horizon
  plant: gridlabd # or opendss, pandapower

scd: # simultaneous charging and discharging: IEEE-13, one battery at 680 b
  horizon_steps: 30
  pv_kva: [600, 100] # beside the battery; the figures show the first
  alphas: [0, 1.0e-7, 1.0e-6, 1.0e-5, 1.0e-4, 1.0e-3, 1.0e-2, 0.1, 1]

misocp:
  time_limit_seconds: 90
  gap: 1.0e-4

theorem:
  horizon_steps: 10
  soc_initial: [0.1, 0.5, 1.0]
  overfill: # the case where C3 fails; it takes 2^horizon_steps solves
    horizon_steps: 6
    alphas: [1.0e-4, 1.0e-3, 1.0e-2, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 10]

sweep:
  solar_percent: [0, 25, 50, 75, 100, 125, 150] # of case HH's

timing:
  horizons: [1, 2, 4, 7, 10, 15, 20, 30]
  repeats: 5 # windows of each horizon
  coupled_repeats: 3

lifted: # the coupled NLP in the paper's own variables
  horizons: [1, 2, 4, 7]
  time_limit_seconds: 90

beyond:
  horizon_steps: 2
  placements: 24 # seeds 0, 1, ...
  cases: [LL, HL, LH, HH]

scaling: # of the three methods
  repeats: 3
  steps: 10 # of the horizon, where the fleet or the feeder varies
  sizes: # Each list runs for `certified`, and up to its entry in `largest` for the others.
    horizon_steps: [4, 10, 30, 100, 300]
    der_buses: [4, 8, 16, 32, 64]
    feeder_buses: [30, 100, 300, 1000, 3000]
  largest:
    nlp: { horizon_steps: 100, der_buses: 64, feeder_buses: 300 }
    socp-nlp: { horizon_steps: 30, der_buses: 32, feeder_buses: 100 }
