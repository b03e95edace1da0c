# A day on the IEEE 13-node feeder. The batteries store the midday sun and carry the morning and
# evening peaks. With the units off, the evening peak falls below 0.95 pu.
# Solar was measured by NREL's MIDC on 2018-10-14. Load and price are synthetic.
feeder: ../feeders/ieee13/paper.dss
ders: ../fleets/ieee13.csv
profiles: ../profiles/daily.csv
horizon_steps: 24
voltage_min_pu: 0.95
voltage_max_pu: 1.05
final_soc: initial  # end the day with at least the charge that it began with
objective: losses  # try energy_cost, which uses the price column
