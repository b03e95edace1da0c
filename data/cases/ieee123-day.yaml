# A day on the IEEE 123-node feeder as published, with its regulators following their own controls.
# Left alone, the PV lifts the voltage above 1.05 pu around noon.
# Solar was measured by NREL's MIDC on 2018-10-14. The units, load and price are made up.
feeder: ../feeders/ieee123/published.dss
controls: automatic  # `optimised` also schedules the taps, and `settled` freezes them
ders: ../fleets/ieee123-day.csv
profiles: ../profiles/day.csv
horizon_steps: 48
voltage_min_pu: 0.95
voltage_max_pu: 1.05
# The feeder gives its lines no ratings, so an overload is only of OpenDSS's default, 400 A.
objective: energy_cost
final_soc: initial  # end the day with at least the charge that it began with
