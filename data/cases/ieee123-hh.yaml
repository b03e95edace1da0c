# Case HH of Nazir, Racherla and Almassalkhi (arXiv 1906.04108): full load, full solar.
# Solar was measured by NREL's MIDC on 2018-10-14. Load is synthetic.
feeder: ../feeders/ieee123/paper.dss
controls: nominal
ders: ../fleets/ieee123.csv
profiles: ../profiles/hh.csv
horizon_steps: 30
voltage_min_pu: 0.95
voltage_max_pu: 1.05
voltage_limits_at: all_nodes
objective: paper_losses  # the paper's sum of R_ii I_ii; `losses` is the physical loss
