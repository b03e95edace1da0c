feeder: feeder.dss
ders: ders.csv
profiles: profiles.csv
horizon_steps: 2
