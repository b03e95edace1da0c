# The tutorial's case: the IEEE 13-node feeder, with profiles read from three files as downloaded.
# The files have the layouts of real downloads. Their numbers, and the units, are synthetic.
feeder: ../feeders/ieee13/published.dss
controls: automatic
ders: ../fleets/tutorial.csv
timezone: Europe/Berlin
start: 2026-06-01 00:00
step_minutes: 60
horizon_steps: 24
profiles:
  load: {file: ../downloads/meter.csv, column: Usage (kWh), stamped: end}
  solar: {file: ../downloads/pv.csv, column: P, any_year: true}
  price: {file: ../downloads/prices.csv, column: "Day-ahead Price [EUR/MWh]"}
objective: energy_cost
final_soc: initial
thermal_limits: ratings
