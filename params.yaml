# The pipeline at the paper's scale. A numbered section goes to the `parameters` cell of the notebook
# of that name, which explains each value. params.quick.yaml shrinks them for `make quick`.

# Where a notebook's independent solves run. No result depends on it, so it makes no stage stale.
dask:
  scheduler: null # a running cluster whose workers have this project, such as tcp://127.0.0.1:8786
  workers: 1 # of a local cluster for each stage, where there is no scheduler; 1 needs no cluster

hour: # DVC runs 05a_one_hour for each of these cases and each method
  cases: &cases [LL, HL, LH, HH]
  steps: 60
  nlp_steps: 10 # enough to time Ipopt and to compare its losses

00_the_method: { steps: 8 }
01_case_study: { horizon_steps: &horizon 30 }
02_simultaneous_charging:
  horizon_steps: *horizon
  pv_kva: &pv_kva [600, 100]
  alphas: [0, 1.0e-7, 1.0e-6, 1.0e-5, 1.0e-4, 1.0e-3, 1.0e-2, 0.1, 1]
03_misocp_baseline: { horizon_steps: *horizon, pv_kva: *pv_kva, most_nodes: 20 }
04_theorem:
  horizon_steps: 10
  overfill_steps: 6
  alphas: [1.0e-4, 1.0e-3, 1.0e-2, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 10]
05_four_cases: { cases: *cases }
05a_one_hour: { horizon_steps: *horizon, plant: gridlabd }
05b_other_readings: { cases: *cases, horizon_steps: *horizon, minutes: [0, 30, 59] }
06_gap_sweep: { horizon_steps: *horizon, solar_percent: [0, 25, 50, 75, 100, 125, 150] }
07_validation: { cases: *cases, horizon_steps: *horizon }
08_solve_time: { horizons: [5, 10, 15, 20, 25, 30], repeats: 5 }
08a_coupled_nlp: { horizons: [1, 2, 4, 8, 10, 15], most_iterations: 300 }
09_beyond_the_paper: { cases: *cases, horizon_steps: 2, placements: 12 }
10_methods: { cases: *cases }
10a_scaling:
  steps: 10
  horizons: [4, 10, 30, 100, 300]
  der_buses: [4, 8, 16, 32, 64]
  feeder_buses: [30, 100, 300, 1000, 3000]
11_regulators: { examples: [ieee13-day, ieee123-day], proof: tight }
12_forecast_error: { steps: 36, margins: [0, 0.1, 0.3, 0.6] }
