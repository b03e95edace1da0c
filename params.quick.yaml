# What `make quick` changes in params.yaml.
hour: { cases: &cases [HH], steps: 2, nlp_steps: 2 }
00_the_method: { steps: 4 }
01_case_study: { horizon_steps: &horizon 3 }
02_simultaneous_charging: { horizon_steps: 6, alphas: [0, 1.0e-6, 1.0e-4, 1.0e-2] }
03_misocp_baseline: { horizon_steps: *horizon }
04_theorem: { horizon_steps: *horizon, overfill_steps: 3, alphas: [1.0e-4, 0.1, 10] }
05_four_cases: { cases: *cases }
05a_one_hour: { horizon_steps: *horizon }
05b_other_readings: { cases: *cases, horizon_steps: *horizon, minutes: [0, 1] }
06_gap_sweep: { horizon_steps: *horizon, solar_percent: [50, 150] }
07_validation: { cases: *cases, horizon_steps: *horizon }
08_solve_time: { horizons: [2, 4], repeats: 2 }
08a_coupled_nlp: { horizons: [1] }
09_beyond_the_paper: { cases: *cases, horizon_steps: 1, placements: 2 }
10_methods: { cases: *cases }
10a_scaling: { steps: 1, horizons: [1, 3], der_buses: [4, 8], feeder_buses: [20, 40] }
11_regulators: { examples: [ieee13-day], proof: quick }
12_forecast_error: { steps: 3, margins: [0, 0.4] }
