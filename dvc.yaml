# Solving stages write tables to results/. Notebook stages read those, solve nothing, and write
# figures/. Git holds every output (cache: false), so there is no DVC remote.
# The modules under lib/ in each list of deps come from the imports: `make deps` rewrites them.
stages:
  open_loop:
    cmd: python -m derdispatch.studies.open_loop
    params: [paper]
    outs:
      - results/open_loop: &in_git {cache: false}
    deps:
      - data/feeders/ieee123
      - data/profiles/irradiance.csv
      - lib/derdispatch/case/data.py
      - lib/derdispatch/case/findings.py
      - lib/derdispatch/case/grounding.py
      - lib/derdispatch/case/model.py
      - lib/derdispatch/case/numbers.py
      - lib/derdispatch/case/profiles.py
      - lib/derdispatch/case/scenario.py
      - lib/derdispatch/case/sheets.py
      - lib/derdispatch/case/sizes.py
      - lib/derdispatch/case/stamps.py
      - lib/derdispatch/case/table.py
      - lib/derdispatch/case/text.py
      - lib/derdispatch/case/times.py
      - lib/derdispatch/case/units.py
      - lib/derdispatch/dispatch.py
      - lib/derdispatch/errors.py
      - lib/derdispatch/network/audit.py
      - lib/derdispatch/network/engine.py
      - lib/derdispatch/network/feeder.py
      - lib/derdispatch/network/injections.py
      - lib/derdispatch/network/opendss.py
      - lib/derdispatch/network/powerflow.py
      - lib/derdispatch/network/radial.py
      - lib/derdispatch/network/script.py
      - lib/derdispatch/network/syntax.py
      - lib/derdispatch/nlp/coupled.py
      - lib/derdispatch/nlp/decoupled.py
      - lib/derdispatch/nlp/model.py
      - lib/derdispatch/nlp/network.py
      - lib/derdispatch/nlp/prices.py
      - lib/derdispatch/nlp/problem.py
      - lib/derdispatch/nlp/reduction.py
      - lib/derdispatch/nlp/storage.py
      - lib/derdispatch/nlp/workers.py
      - lib/derdispatch/objectives.py
      - lib/derdispatch/paper/algebra.py
      - lib/derdispatch/paper/conditions.py
      - lib/derdispatch/paper/costs.py
      - lib/derdispatch/paper/grid.py
      - lib/derdispatch/paper/problem.py
      - lib/derdispatch/paper/relaxation.py
      - lib/derdispatch/paper/relaxed.py
      - lib/derdispatch/paper/scd.py
      - lib/derdispatch/paper/socp_nlp.py
      - lib/derdispatch/paper/variables.py
      - lib/derdispatch/plants/devices.py
      - lib/derdispatch/plants/distance.py
      - lib/derdispatch/plants/gridlabd.py
      - lib/derdispatch/plants/opendss.py
      - lib/derdispatch/plants/pandapower.py
      - lib/derdispatch/plants/plant.py
      - lib/derdispatch/plants/schedule.py
      - lib/derdispatch/plants/sweep.py
      - lib/derdispatch/plants/validate.py
      - lib/derdispatch/results/dataset.py
      - lib/derdispatch/results/limits.py
      - lib/derdispatch/solvers/choice.py
      - lib/derdispatch/solvers/clarabel.py
      - lib/derdispatch/solvers/compiler.py
      - lib/derdispatch/solvers/conic.py
      - lib/derdispatch/solvers/gurobi.py
      - lib/derdispatch/solvers/ipopt.py
      - lib/derdispatch/solvers/scip.py
      - lib/derdispatch/solvers/status.py
      - lib/derdispatch/studies/four_cases.py
      - lib/derdispatch/studies/open_loop.py
      - lib/derdispatch/studies/project.py
      - lib/derdispatch/studies/runner.py
  scd:
    cmd: python -m derdispatch.studies.scd
    params: [scd]
    outs:
      - results/scd: *in_git
    deps:
      - data/feeders/ieee13
      - data/profiles/irradiance.csv
      - lib/derdispatch/case/data.py
      - lib/derdispatch/case/findings.py
      - lib/derdispatch/case/grounding.py
      - lib/derdispatch/case/model.py
      - lib/derdispatch/case/numbers.py
      - lib/derdispatch/case/profiles.py
      - lib/derdispatch/case/scenario.py
      - lib/derdispatch/case/sheets.py
      - lib/derdispatch/case/sizes.py
      - lib/derdispatch/case/stamps.py
      - lib/derdispatch/case/table.py
      - lib/derdispatch/case/text.py
      - lib/derdispatch/case/times.py
      - lib/derdispatch/case/units.py
      - lib/derdispatch/dispatch.py
      - lib/derdispatch/errors.py
      - lib/derdispatch/network/audit.py
      - lib/derdispatch/network/engine.py
      - lib/derdispatch/network/feeder.py
      - lib/derdispatch/network/injections.py
      - lib/derdispatch/network/opendss.py
      - lib/derdispatch/network/powerflow.py
      - lib/derdispatch/network/radial.py
      - lib/derdispatch/network/script.py
      - lib/derdispatch/network/syntax.py
      - lib/derdispatch/objectives.py
      - lib/derdispatch/paper/algebra.py
      - lib/derdispatch/paper/conditions.py
      - lib/derdispatch/paper/costs.py
      - lib/derdispatch/paper/grid.py
      - lib/derdispatch/paper/problem.py
      - lib/derdispatch/paper/relaxation.py
      - lib/derdispatch/paper/relaxed.py
      - lib/derdispatch/paper/scd.py
      - lib/derdispatch/paper/variables.py
      - lib/derdispatch/solvers/choice.py
      - lib/derdispatch/solvers/clarabel.py
      - lib/derdispatch/solvers/compiler.py
      - lib/derdispatch/solvers/conic.py
      - lib/derdispatch/solvers/gurobi.py
      - lib/derdispatch/solvers/scip.py
      - lib/derdispatch/solvers/status.py
      - lib/derdispatch/studies/one_battery.py
      - lib/derdispatch/studies/project.py
      - lib/derdispatch/studies/runner.py
      - lib/derdispatch/studies/scd.py
  misocp:
    cmd: python -m derdispatch.studies.misocp
    params: [misocp, scd.horizon_steps, scd.pv_kva]
    outs:
      - results/misocp: *in_git
    deps:
      - data/feeders/ieee13
      - data/profiles/irradiance.csv
      - lib/derdispatch/case/data.py
      - lib/derdispatch/case/findings.py
      - lib/derdispatch/case/grounding.py
      - lib/derdispatch/case/model.py
      - lib/derdispatch/case/numbers.py
      - lib/derdispatch/case/profiles.py
      - lib/derdispatch/case/scenario.py
      - lib/derdispatch/case/sheets.py
      - lib/derdispatch/case/sizes.py
      - lib/derdispatch/case/stamps.py
      - lib/derdispatch/case/table.py
      - lib/derdispatch/case/text.py
      - lib/derdispatch/case/times.py
      - lib/derdispatch/case/units.py
      - lib/derdispatch/dispatch.py
      - lib/derdispatch/errors.py
      - lib/derdispatch/network/audit.py
      - lib/derdispatch/network/engine.py
      - lib/derdispatch/network/feeder.py
      - lib/derdispatch/network/injections.py
      - lib/derdispatch/network/opendss.py
      - lib/derdispatch/network/powerflow.py
      - lib/derdispatch/network/radial.py
      - lib/derdispatch/network/script.py
      - lib/derdispatch/network/syntax.py
      - lib/derdispatch/objectives.py
      - lib/derdispatch/paper/algebra.py
      - lib/derdispatch/paper/conditions.py
      - lib/derdispatch/paper/costs.py
      - lib/derdispatch/paper/grid.py
      - lib/derdispatch/paper/problem.py
      - lib/derdispatch/paper/relaxation.py
      - lib/derdispatch/paper/relaxed.py
      - lib/derdispatch/paper/scd.py
      - lib/derdispatch/paper/variables.py
      - lib/derdispatch/solvers/choice.py
      - lib/derdispatch/solvers/clarabel.py
      - lib/derdispatch/solvers/compiler.py
      - lib/derdispatch/solvers/conic.py
      - lib/derdispatch/solvers/gurobi.py
      - lib/derdispatch/solvers/scip.py
      - lib/derdispatch/solvers/status.py
      - lib/derdispatch/studies/misocp.py
      - lib/derdispatch/studies/one_battery.py
      - lib/derdispatch/studies/project.py
      - lib/derdispatch/studies/runner.py
  theorem:
    cmd: python -m derdispatch.studies.theorem
    params: [theorem]
    outs:
      - results/theorem: *in_git
    deps:
      - data/feeders/ieee13
      - data/profiles/irradiance.csv
      - lib/derdispatch/case/data.py
      - lib/derdispatch/case/findings.py
      - lib/derdispatch/case/grounding.py
      - lib/derdispatch/case/model.py
      - lib/derdispatch/case/numbers.py
      - lib/derdispatch/case/profiles.py
      - lib/derdispatch/case/scenario.py
      - lib/derdispatch/case/sheets.py
      - lib/derdispatch/case/sizes.py
      - lib/derdispatch/case/stamps.py
      - lib/derdispatch/case/table.py
      - lib/derdispatch/case/text.py
      - lib/derdispatch/case/times.py
      - lib/derdispatch/case/units.py
      - lib/derdispatch/dispatch.py
      - lib/derdispatch/errors.py
      - lib/derdispatch/network/audit.py
      - lib/derdispatch/network/engine.py
      - lib/derdispatch/network/feeder.py
      - lib/derdispatch/network/injections.py
      - lib/derdispatch/network/opendss.py
      - lib/derdispatch/network/radial.py
      - lib/derdispatch/network/script.py
      - lib/derdispatch/network/syntax.py
      - lib/derdispatch/paper/algebra.py
      - lib/derdispatch/paper/conditions.py
      - lib/derdispatch/paper/costs.py
      - lib/derdispatch/paper/grid.py
      - lib/derdispatch/paper/problem.py
      - lib/derdispatch/paper/relaxation.py
      - lib/derdispatch/paper/relaxed.py
      - lib/derdispatch/paper/scd.py
      - lib/derdispatch/paper/variables.py
      - lib/derdispatch/solvers/choice.py
      - lib/derdispatch/solvers/clarabel.py
      - lib/derdispatch/solvers/compiler.py
      - lib/derdispatch/solvers/conic.py
      - lib/derdispatch/solvers/gurobi.py
      - lib/derdispatch/solvers/scip.py
      - lib/derdispatch/solvers/status.py
      - lib/derdispatch/studies/project.py
      - lib/derdispatch/studies/runner.py
      - lib/derdispatch/studies/theorem.py
  sweep:
    cmd: python -m derdispatch.studies.sweep
    params: [paper, sweep]
    outs:
      - results/sweep: *in_git
    deps:
      - data/feeders/ieee123
      - data/profiles/irradiance.csv
      - lib/derdispatch/case/data.py
      - lib/derdispatch/case/findings.py
      - lib/derdispatch/case/grounding.py
      - lib/derdispatch/case/model.py
      - lib/derdispatch/case/numbers.py
      - lib/derdispatch/case/profiles.py
      - lib/derdispatch/case/scenario.py
      - lib/derdispatch/case/sheets.py
      - lib/derdispatch/case/sizes.py
      - lib/derdispatch/case/stamps.py
      - lib/derdispatch/case/table.py
      - lib/derdispatch/case/text.py
      - lib/derdispatch/case/times.py
      - lib/derdispatch/case/units.py
      - lib/derdispatch/dispatch.py
      - lib/derdispatch/errors.py
      - lib/derdispatch/network/audit.py
      - lib/derdispatch/network/engine.py
      - lib/derdispatch/network/feeder.py
      - lib/derdispatch/network/injections.py
      - lib/derdispatch/network/opendss.py
      - lib/derdispatch/network/powerflow.py
      - lib/derdispatch/network/radial.py
      - lib/derdispatch/network/script.py
      - lib/derdispatch/network/syntax.py
      - lib/derdispatch/nlp/coupled.py
      - lib/derdispatch/nlp/decoupled.py
      - lib/derdispatch/nlp/model.py
      - lib/derdispatch/nlp/network.py
      - lib/derdispatch/nlp/prices.py
      - lib/derdispatch/nlp/problem.py
      - lib/derdispatch/nlp/reduction.py
      - lib/derdispatch/nlp/storage.py
      - lib/derdispatch/nlp/workers.py
      - lib/derdispatch/objectives.py
      - lib/derdispatch/paper/algebra.py
      - lib/derdispatch/paper/conditions.py
      - lib/derdispatch/paper/costs.py
      - lib/derdispatch/paper/grid.py
      - lib/derdispatch/paper/problem.py
      - lib/derdispatch/paper/relaxation.py
      - lib/derdispatch/paper/relaxed.py
      - lib/derdispatch/paper/scd.py
      - lib/derdispatch/paper/socp_nlp.py
      - lib/derdispatch/paper/variables.py
      - lib/derdispatch/results/dataset.py
      - lib/derdispatch/results/limits.py
      - lib/derdispatch/solvers/choice.py
      - lib/derdispatch/solvers/clarabel.py
      - lib/derdispatch/solvers/compiler.py
      - lib/derdispatch/solvers/conic.py
      - lib/derdispatch/solvers/gurobi.py
      - lib/derdispatch/solvers/ipopt.py
      - lib/derdispatch/solvers/scip.py
      - lib/derdispatch/solvers/status.py
      - lib/derdispatch/studies/four_cases.py
      - lib/derdispatch/studies/project.py
      - lib/derdispatch/studies/runner.py
      - lib/derdispatch/studies/sweep.py
  beyond:
    cmd: python -m derdispatch.studies.beyond
    params: [beyond]
    outs:
      - results/beyond: *in_git
    deps:
      - data/feeders/ieee123
      - data/profiles/irradiance.csv
      - lib/derdispatch/case/data.py
      - lib/derdispatch/case/findings.py
      - lib/derdispatch/case/grounding.py
      - lib/derdispatch/case/model.py
      - lib/derdispatch/case/numbers.py
      - lib/derdispatch/case/profiles.py
      - lib/derdispatch/case/scenario.py
      - lib/derdispatch/case/sheets.py
      - lib/derdispatch/case/sizes.py
      - lib/derdispatch/case/stamps.py
      - lib/derdispatch/case/table.py
      - lib/derdispatch/case/text.py
      - lib/derdispatch/case/times.py
      - lib/derdispatch/case/units.py
      - lib/derdispatch/dispatch.py
      - lib/derdispatch/errors.py
      - lib/derdispatch/network/audit.py
      - lib/derdispatch/network/engine.py
      - lib/derdispatch/network/feeder.py
      - lib/derdispatch/network/injections.py
      - lib/derdispatch/network/opendss.py
      - lib/derdispatch/network/powerflow.py
      - lib/derdispatch/network/radial.py
      - lib/derdispatch/network/script.py
      - lib/derdispatch/network/syntax.py
      - lib/derdispatch/nlp/coupled.py
      - lib/derdispatch/nlp/decoupled.py
      - lib/derdispatch/nlp/model.py
      - lib/derdispatch/nlp/network.py
      - lib/derdispatch/nlp/prices.py
      - lib/derdispatch/nlp/problem.py
      - lib/derdispatch/nlp/reduction.py
      - lib/derdispatch/nlp/storage.py
      - lib/derdispatch/nlp/workers.py
      - lib/derdispatch/objectives.py
      - lib/derdispatch/paper/algebra.py
      - lib/derdispatch/paper/conditions.py
      - lib/derdispatch/paper/costs.py
      - lib/derdispatch/paper/grid.py
      - lib/derdispatch/paper/problem.py
      - lib/derdispatch/paper/relaxation.py
      - lib/derdispatch/paper/relaxed.py
      - lib/derdispatch/paper/scd.py
      - lib/derdispatch/paper/socp_nlp.py
      - lib/derdispatch/paper/variables.py
      - lib/derdispatch/results/dataset.py
      - lib/derdispatch/results/limits.py
      - lib/derdispatch/solvers/choice.py
      - lib/derdispatch/solvers/clarabel.py
      - lib/derdispatch/solvers/compiler.py
      - lib/derdispatch/solvers/conic.py
      - lib/derdispatch/solvers/gurobi.py
      - lib/derdispatch/solvers/ipopt.py
      - lib/derdispatch/solvers/scip.py
      - lib/derdispatch/solvers/status.py
      - lib/derdispatch/studies/beyond.py
      - lib/derdispatch/studies/four_cases.py
      - lib/derdispatch/studies/project.py
      - lib/derdispatch/studies/runner.py
  timing:
    cmd: python -m derdispatch.studies.timing
    params: [timing]
    outs:
      - results/timing: *in_git
    deps:
      - data/feeders/ieee123
      - data/profiles/irradiance.csv
      - lib/derdispatch/case/data.py
      - lib/derdispatch/case/findings.py
      - lib/derdispatch/case/grounding.py
      - lib/derdispatch/case/model.py
      - lib/derdispatch/case/numbers.py
      - lib/derdispatch/case/profiles.py
      - lib/derdispatch/case/scenario.py
      - lib/derdispatch/case/sheets.py
      - lib/derdispatch/case/sizes.py
      - lib/derdispatch/case/stamps.py
      - lib/derdispatch/case/table.py
      - lib/derdispatch/case/text.py
      - lib/derdispatch/case/times.py
      - lib/derdispatch/case/units.py
      - lib/derdispatch/dispatch.py
      - lib/derdispatch/errors.py
      - lib/derdispatch/network/audit.py
      - lib/derdispatch/network/engine.py
      - lib/derdispatch/network/feeder.py
      - lib/derdispatch/network/injections.py
      - lib/derdispatch/network/opendss.py
      - lib/derdispatch/network/powerflow.py
      - lib/derdispatch/network/radial.py
      - lib/derdispatch/network/script.py
      - lib/derdispatch/network/syntax.py
      - lib/derdispatch/nlp/coupled.py
      - lib/derdispatch/nlp/decoupled.py
      - lib/derdispatch/nlp/model.py
      - lib/derdispatch/nlp/network.py
      - lib/derdispatch/nlp/prices.py
      - lib/derdispatch/nlp/problem.py
      - lib/derdispatch/nlp/reduction.py
      - lib/derdispatch/nlp/storage.py
      - lib/derdispatch/nlp/workers.py
      - lib/derdispatch/objectives.py
      - lib/derdispatch/paper/algebra.py
      - lib/derdispatch/paper/costs.py
      - lib/derdispatch/paper/grid.py
      - lib/derdispatch/paper/problem.py
      - lib/derdispatch/paper/relaxation.py
      - lib/derdispatch/paper/relaxed.py
      - lib/derdispatch/paper/variables.py
      - lib/derdispatch/results/dataset.py
      - lib/derdispatch/results/limits.py
      - lib/derdispatch/solvers/choice.py
      - lib/derdispatch/solvers/clarabel.py
      - lib/derdispatch/solvers/compiler.py
      - lib/derdispatch/solvers/conic.py
      - lib/derdispatch/solvers/gurobi.py
      - lib/derdispatch/solvers/ipopt.py
      - lib/derdispatch/solvers/scip.py
      - lib/derdispatch/solvers/status.py
      - lib/derdispatch/studies/four_cases.py
      - lib/derdispatch/studies/project.py
      - lib/derdispatch/studies/runner.py
      - lib/derdispatch/studies/timing.py
  lifted:
    cmd: python -m derdispatch.studies.lifted
    params: [lifted]
    outs:
      - results/lifted: *in_git
    deps:
      - data/feeders/ieee123
      - data/profiles/irradiance.csv
      - lib/derdispatch/case/data.py
      - lib/derdispatch/case/findings.py
      - lib/derdispatch/case/grounding.py
      - lib/derdispatch/case/model.py
      - lib/derdispatch/case/numbers.py
      - lib/derdispatch/case/profiles.py
      - lib/derdispatch/case/scenario.py
      - lib/derdispatch/case/sheets.py
      - lib/derdispatch/case/sizes.py
      - lib/derdispatch/case/stamps.py
      - lib/derdispatch/case/table.py
      - lib/derdispatch/case/text.py
      - lib/derdispatch/case/times.py
      - lib/derdispatch/case/units.py
      - lib/derdispatch/dispatch.py
      - lib/derdispatch/errors.py
      - lib/derdispatch/network/audit.py
      - lib/derdispatch/network/engine.py
      - lib/derdispatch/network/feeder.py
      - lib/derdispatch/network/injections.py
      - lib/derdispatch/network/opendss.py
      - lib/derdispatch/network/powerflow.py
      - lib/derdispatch/network/radial.py
      - lib/derdispatch/network/script.py
      - lib/derdispatch/network/syntax.py
      - lib/derdispatch/nlp/lifted.py
      - lib/derdispatch/objectives.py
      - lib/derdispatch/paper/algebra.py
      - lib/derdispatch/paper/costs.py
      - lib/derdispatch/paper/grid.py
      - lib/derdispatch/paper/problem.py
      - lib/derdispatch/paper/relaxation.py
      - lib/derdispatch/paper/relaxed.py
      - lib/derdispatch/paper/variables.py
      - lib/derdispatch/results/dataset.py
      - lib/derdispatch/results/limits.py
      - lib/derdispatch/solvers/choice.py
      - lib/derdispatch/solvers/clarabel.py
      - lib/derdispatch/solvers/compiler.py
      - lib/derdispatch/solvers/conic.py
      - lib/derdispatch/solvers/gurobi.py
      - lib/derdispatch/solvers/ipopt.py
      - lib/derdispatch/solvers/scip.py
      - lib/derdispatch/solvers/status.py
      - lib/derdispatch/studies/four_cases.py
      - lib/derdispatch/studies/lifted.py
      - lib/derdispatch/studies/project.py
      - lib/derdispatch/studies/runner.py
  scaling:
    cmd: python -m derdispatch.studies.scaling
    params: [scaling]
    outs:
      - results/scaling: *in_git
    deps:
      - data/feeders/ieee123
      - data/profiles/irradiance.csv
      - lib/derdispatch/case/data.py
      - lib/derdispatch/case/findings.py
      - lib/derdispatch/case/grounding.py
      - lib/derdispatch/case/model.py
      - lib/derdispatch/case/numbers.py
      - lib/derdispatch/case/profiles.py
      - lib/derdispatch/case/scenario.py
      - lib/derdispatch/case/sheets.py
      - lib/derdispatch/case/sizes.py
      - lib/derdispatch/case/stamps.py
      - lib/derdispatch/case/table.py
      - lib/derdispatch/case/text.py
      - lib/derdispatch/case/times.py
      - lib/derdispatch/case/units.py
      - lib/derdispatch/certified/bound.py
      - lib/derdispatch/certified/circuit.py
      - lib/derdispatch/certified/cones.py
      - lib/derdispatch/certified/curvature.py
      - lib/derdispatch/certified/dissection.py
      - lib/derdispatch/certified/elastic.py
      - lib/derdispatch/certified/fleet.py
      - lib/derdispatch/certified/interior.py
      - lib/derdispatch/certified/method.py
      - lib/derdispatch/certified/newton.py
      - lib/derdispatch/certified/problem.py
      - lib/derdispatch/certified/rows.py
      - lib/derdispatch/certified/search.py
      - lib/derdispatch/certified/triangular.py
      - lib/derdispatch/dispatch.py
      - lib/derdispatch/errors.py
      - lib/derdispatch/network/audit.py
      - lib/derdispatch/network/engine.py
      - lib/derdispatch/network/feeder.py
      - lib/derdispatch/network/injections.py
      - lib/derdispatch/network/opendss.py
      - lib/derdispatch/network/powerflow.py
      - lib/derdispatch/network/radial.py
      - lib/derdispatch/network/script.py
      - lib/derdispatch/network/syntax.py
      - lib/derdispatch/nlp/coupled.py
      - lib/derdispatch/nlp/decoupled.py
      - lib/derdispatch/nlp/model.py
      - lib/derdispatch/nlp/network.py
      - lib/derdispatch/nlp/prices.py
      - lib/derdispatch/nlp/problem.py
      - lib/derdispatch/nlp/reduction.py
      - lib/derdispatch/nlp/storage.py
      - lib/derdispatch/nlp/workers.py
      - lib/derdispatch/objectives.py
      - lib/derdispatch/paper/algebra.py
      - lib/derdispatch/paper/conditions.py
      - lib/derdispatch/paper/costs.py
      - lib/derdispatch/paper/grid.py
      - lib/derdispatch/paper/problem.py
      - lib/derdispatch/paper/relaxation.py
      - lib/derdispatch/paper/relaxed.py
      - lib/derdispatch/paper/scd.py
      - lib/derdispatch/paper/socp_nlp.py
      - lib/derdispatch/paper/variables.py
      - lib/derdispatch/results/dataset.py
      - lib/derdispatch/results/limits.py
      - lib/derdispatch/solvers/choice.py
      - lib/derdispatch/solvers/clarabel.py
      - lib/derdispatch/solvers/compiler.py
      - lib/derdispatch/solvers/conic.py
      - lib/derdispatch/solvers/gurobi.py
      - lib/derdispatch/solvers/ipopt.py
      - lib/derdispatch/solvers/scip.py
      - lib/derdispatch/solvers/status.py
      - lib/derdispatch/studies/four_cases.py
      - lib/derdispatch/studies/project.py
      - lib/derdispatch/studies/runner.py
      - lib/derdispatch/studies/scaling.py
  hour_certified:
    cmd: python -m derdispatch.studies.hour hour_certified derdispatch.certified.method:Certified losses
    params: [paper, hour]
    outs:
      - results/hour_certified: *in_git
    deps:
      - data/feeders/ieee123
      - data/profiles/irradiance.csv
      - lib/derdispatch/case/data.py
      - lib/derdispatch/case/findings.py
      - lib/derdispatch/case/grounding.py
      - lib/derdispatch/case/load.py
      - lib/derdispatch/case/model.py
      - lib/derdispatch/case/numbers.py
      - lib/derdispatch/case/profiles.py
      - lib/derdispatch/case/scenario.py
      - lib/derdispatch/case/settings.py
      - lib/derdispatch/case/sheets.py
      - lib/derdispatch/case/sizes.py
      - lib/derdispatch/case/stamps.py
      - lib/derdispatch/case/table.py
      - lib/derdispatch/case/text.py
      - lib/derdispatch/case/times.py
      - lib/derdispatch/case/units.py
      - lib/derdispatch/certified/bound.py
      - lib/derdispatch/certified/circuit.py
      - lib/derdispatch/certified/cones.py
      - lib/derdispatch/certified/curvature.py
      - lib/derdispatch/certified/dissection.py
      - lib/derdispatch/certified/elastic.py
      - lib/derdispatch/certified/fleet.py
      - lib/derdispatch/certified/interior.py
      - lib/derdispatch/certified/method.py
      - lib/derdispatch/certified/newton.py
      - lib/derdispatch/certified/problem.py
      - lib/derdispatch/certified/rows.py
      - lib/derdispatch/certified/search.py
      - lib/derdispatch/certified/triangular.py
      - lib/derdispatch/dispatch.py
      - lib/derdispatch/errors.py
      - lib/derdispatch/horizon.py
      - lib/derdispatch/interrupts.py
      - lib/derdispatch/network/audit.py
      - lib/derdispatch/network/engine.py
      - lib/derdispatch/network/feeder.py
      - lib/derdispatch/network/injections.py
      - lib/derdispatch/network/opendss.py
      - lib/derdispatch/network/powerflow.py
      - lib/derdispatch/network/script.py
      - lib/derdispatch/network/syntax.py
      - lib/derdispatch/nlp/coupled.py
      - lib/derdispatch/nlp/model.py
      - lib/derdispatch/nlp/network.py
      - lib/derdispatch/nlp/prices.py
      - lib/derdispatch/nlp/problem.py
      - lib/derdispatch/nlp/reduction.py
      - lib/derdispatch/nlp/storage.py
      - lib/derdispatch/objectives.py
      - lib/derdispatch/plants/devices.py
      - lib/derdispatch/plants/distance.py
      - lib/derdispatch/plants/gridlabd.py
      - lib/derdispatch/plants/opendss.py
      - lib/derdispatch/plants/pandapower.py
      - lib/derdispatch/plants/plant.py
      - lib/derdispatch/plants/schedule.py
      - lib/derdispatch/plants/sweep.py
      - lib/derdispatch/plants/validate.py
      - lib/derdispatch/results/closed_loop.py
      - lib/derdispatch/results/dataset.py
      - lib/derdispatch/results/journal.py
      - lib/derdispatch/results/limits.py
      - lib/derdispatch/results/origin.py
      - lib/derdispatch/results/steps.py
      - lib/derdispatch/solvers/ipopt.py
      - lib/derdispatch/solvers/status.py
      - lib/derdispatch/studies/four_cases.py
      - lib/derdispatch/studies/hour.py
      - lib/derdispatch/studies/project.py
      - lib/derdispatch/studies/runner.py
  hour_nlp:
    cmd: python -m derdispatch.studies.hour hour_nlp derdispatch.nlp.coupled:CoupledNlp losses
    params: [paper, hour]
    outs:
      - results/hour_nlp: *in_git
    deps:
      - data/feeders/ieee123
      - data/profiles/irradiance.csv
      - lib/derdispatch/case/data.py
      - lib/derdispatch/case/findings.py
      - lib/derdispatch/case/grounding.py
      - lib/derdispatch/case/load.py
      - lib/derdispatch/case/model.py
      - lib/derdispatch/case/numbers.py
      - lib/derdispatch/case/profiles.py
      - lib/derdispatch/case/scenario.py
      - lib/derdispatch/case/settings.py
      - lib/derdispatch/case/sheets.py
      - lib/derdispatch/case/sizes.py
      - lib/derdispatch/case/stamps.py
      - lib/derdispatch/case/table.py
      - lib/derdispatch/case/text.py
      - lib/derdispatch/case/times.py
      - lib/derdispatch/case/units.py
      - lib/derdispatch/dispatch.py
      - lib/derdispatch/errors.py
      - lib/derdispatch/horizon.py
      - lib/derdispatch/interrupts.py
      - lib/derdispatch/network/audit.py
      - lib/derdispatch/network/engine.py
      - lib/derdispatch/network/feeder.py
      - lib/derdispatch/network/injections.py
      - lib/derdispatch/network/opendss.py
      - lib/derdispatch/network/powerflow.py
      - lib/derdispatch/network/script.py
      - lib/derdispatch/network/syntax.py
      - lib/derdispatch/nlp/coupled.py
      - lib/derdispatch/nlp/model.py
      - lib/derdispatch/nlp/network.py
      - lib/derdispatch/nlp/prices.py
      - lib/derdispatch/nlp/problem.py
      - lib/derdispatch/nlp/reduction.py
      - lib/derdispatch/nlp/storage.py
      - lib/derdispatch/objectives.py
      - lib/derdispatch/plants/devices.py
      - lib/derdispatch/plants/distance.py
      - lib/derdispatch/plants/gridlabd.py
      - lib/derdispatch/plants/opendss.py
      - lib/derdispatch/plants/pandapower.py
      - lib/derdispatch/plants/plant.py
      - lib/derdispatch/plants/schedule.py
      - lib/derdispatch/plants/sweep.py
      - lib/derdispatch/plants/validate.py
      - lib/derdispatch/results/closed_loop.py
      - lib/derdispatch/results/dataset.py
      - lib/derdispatch/results/journal.py
      - lib/derdispatch/results/limits.py
      - lib/derdispatch/results/origin.py
      - lib/derdispatch/results/steps.py
      - lib/derdispatch/solvers/ipopt.py
      - lib/derdispatch/solvers/status.py
      - lib/derdispatch/studies/four_cases.py
      - lib/derdispatch/studies/hour.py
      - lib/derdispatch/studies/project.py
      - lib/derdispatch/studies/runner.py
  hour_socp_nlp:
    cmd: python -m derdispatch.studies.hour hour_socp_nlp derdispatch.paper.socp_nlp:SocpNlp paper_losses
    params: [paper, hour]
    outs:
      - results/hour_socp_nlp: *in_git
    deps:
      - data/feeders/ieee123
      - data/profiles/irradiance.csv
      - lib/derdispatch/case/data.py
      - lib/derdispatch/case/findings.py
      - lib/derdispatch/case/grounding.py
      - lib/derdispatch/case/load.py
      - lib/derdispatch/case/model.py
      - lib/derdispatch/case/numbers.py
      - lib/derdispatch/case/profiles.py
      - lib/derdispatch/case/scenario.py
      - lib/derdispatch/case/settings.py
      - lib/derdispatch/case/sheets.py
      - lib/derdispatch/case/sizes.py
      - lib/derdispatch/case/stamps.py
      - lib/derdispatch/case/table.py
      - lib/derdispatch/case/text.py
      - lib/derdispatch/case/times.py
      - lib/derdispatch/case/units.py
      - lib/derdispatch/dispatch.py
      - lib/derdispatch/errors.py
      - lib/derdispatch/horizon.py
      - lib/derdispatch/interrupts.py
      - lib/derdispatch/network/audit.py
      - lib/derdispatch/network/engine.py
      - lib/derdispatch/network/feeder.py
      - lib/derdispatch/network/injections.py
      - lib/derdispatch/network/opendss.py
      - lib/derdispatch/network/powerflow.py
      - lib/derdispatch/network/radial.py
      - lib/derdispatch/network/script.py
      - lib/derdispatch/network/syntax.py
      - lib/derdispatch/nlp/coupled.py
      - lib/derdispatch/nlp/decoupled.py
      - lib/derdispatch/nlp/model.py
      - lib/derdispatch/nlp/network.py
      - lib/derdispatch/nlp/prices.py
      - lib/derdispatch/nlp/problem.py
      - lib/derdispatch/nlp/reduction.py
      - lib/derdispatch/nlp/storage.py
      - lib/derdispatch/nlp/workers.py
      - lib/derdispatch/objectives.py
      - lib/derdispatch/paper/algebra.py
      - lib/derdispatch/paper/conditions.py
      - lib/derdispatch/paper/costs.py
      - lib/derdispatch/paper/grid.py
      - lib/derdispatch/paper/problem.py
      - lib/derdispatch/paper/relaxation.py
      - lib/derdispatch/paper/relaxed.py
      - lib/derdispatch/paper/scd.py
      - lib/derdispatch/paper/socp_nlp.py
      - lib/derdispatch/paper/variables.py
      - lib/derdispatch/plants/devices.py
      - lib/derdispatch/plants/distance.py
      - lib/derdispatch/plants/gridlabd.py
      - lib/derdispatch/plants/opendss.py
      - lib/derdispatch/plants/pandapower.py
      - lib/derdispatch/plants/plant.py
      - lib/derdispatch/plants/schedule.py
      - lib/derdispatch/plants/sweep.py
      - lib/derdispatch/plants/validate.py
      - lib/derdispatch/results/closed_loop.py
      - lib/derdispatch/results/dataset.py
      - lib/derdispatch/results/journal.py
      - lib/derdispatch/results/limits.py
      - lib/derdispatch/results/origin.py
      - lib/derdispatch/results/steps.py
      - lib/derdispatch/solvers/choice.py
      - lib/derdispatch/solvers/clarabel.py
      - lib/derdispatch/solvers/compiler.py
      - lib/derdispatch/solvers/conic.py
      - lib/derdispatch/solvers/gurobi.py
      - lib/derdispatch/solvers/ipopt.py
      - lib/derdispatch/solvers/scip.py
      - lib/derdispatch/solvers/status.py
      - lib/derdispatch/studies/four_cases.py
      - lib/derdispatch/studies/hour.py
      - lib/derdispatch/studies/project.py
      - lib/derdispatch/studies/runner.py
  01_case_study:
    cmd: python scripts/notebook.py 01_case_study
    params: [paper]
    outs:
      - notebooks/executed/01_case_study.ipynb: *in_git
      - results/findings/01_case_study.json: *in_git
      - figures/fig01_site.pdf: *in_git
      - figures/fig01_site.png: *in_git
      - figures/fig05_socp_nlp.pdf: *in_git
      - figures/fig05_socp_nlp.png: *in_git
      - figures/fig06_reactive_range.pdf: *in_git
      - figures/fig06_reactive_range.png: *in_git
      - figures/fig07_profiles.pdf: *in_git
      - figures/fig07_profiles.png: *in_git
      - figures/case_map.pdf: *in_git
      - figures/case_map.png: *in_git
      - figures/case_dispatch.pdf: *in_git
      - figures/case_dispatch.png: *in_git
      - figures/case_voltages.pdf: *in_git
      - figures/case_voltages.png: *in_git
      - figures/case_validation.pdf: *in_git
      - figures/case_validation.png: *in_git
      - figures/table1_variables.csv: *in_git
      - figures/table1_variables.md: *in_git
      - figures/table1_variables.tex: *in_git
      - figures/table2_cases.csv: *in_git
      - figures/table2_cases.md: *in_git
      - figures/table2_cases.tex: *in_git
    deps:
      - notebooks/01_case_study.ipynb
      - scripts/notebook.py
      - results/open_loop
      - data/feeders/ieee123
      - data/profiles/irradiance.csv
      - lib/derdispatch/case/data.py
      - lib/derdispatch/case/findings.py
      - lib/derdispatch/case/grounding.py
      - lib/derdispatch/case/model.py
      - lib/derdispatch/case/numbers.py
      - lib/derdispatch/case/profiles.py
      - lib/derdispatch/case/scenario.py
      - lib/derdispatch/case/sheets.py
      - lib/derdispatch/case/sizes.py
      - lib/derdispatch/case/stamps.py
      - lib/derdispatch/case/table.py
      - lib/derdispatch/case/text.py
      - lib/derdispatch/case/times.py
      - lib/derdispatch/case/units.py
      - lib/derdispatch/errors.py
      - lib/derdispatch/network/audit.py
      - lib/derdispatch/network/engine.py
      - lib/derdispatch/network/feeder.py
      - lib/derdispatch/network/injections.py
      - lib/derdispatch/network/opendss.py
      - lib/derdispatch/network/script.py
      - lib/derdispatch/network/syntax.py
      - lib/derdispatch/plots/diagrams.py
      - lib/derdispatch/plots/publish.py
      - lib/derdispatch/plots/style.py
      - lib/derdispatch/studies/project.py
  02_simultaneous_charging:
    cmd: python scripts/notebook.py 02_simultaneous_charging
    params: [scd]
    outs:
      - notebooks/executed/02_simultaneous_charging.ipynb: *in_git
      - results/findings/02_simultaneous_charging.json: *in_git
      - figures/fig02_complementarity.pdf: *in_git
      - figures/fig02_complementarity.png: *in_git
      - figures/fig03_charge_and_discharge.pdf: *in_git
      - figures/fig03_charge_and_discharge.png: *in_git
      - figures/fig04_a_state_of_charge.pdf: *in_git
      - figures/fig04_a_state_of_charge.png: *in_git
      - figures/scd_penalty.pdf: *in_git
      - figures/scd_penalty.png: *in_git
    deps:
      - notebooks/02_simultaneous_charging.ipynb
      - scripts/notebook.py
      - results/scd
      - results/misocp
      - lib/derdispatch/case/model.py
      - lib/derdispatch/dispatch.py
      - lib/derdispatch/errors.py
      - lib/derdispatch/network/feeder.py
      - lib/derdispatch/paper/relaxed.py
      - lib/derdispatch/plots/publish.py
      - lib/derdispatch/plots/style.py
      - lib/derdispatch/solvers/compiler.py
      - lib/derdispatch/solvers/conic.py
      - lib/derdispatch/solvers/status.py
      - lib/derdispatch/studies/project.py
  03_misocp_baseline:
    cmd: python scripts/notebook.py 03_misocp_baseline
    params: [scd, misocp]
    outs:
      - notebooks/executed/03_misocp_baseline.ipynb: *in_git
      - results/findings/03_misocp_baseline.json: *in_git
      - figures/fig04_b_losses.pdf: *in_git
      - figures/fig04_b_losses.png: *in_git
    deps:
      - notebooks/03_misocp_baseline.ipynb
      - scripts/notebook.py
      - results/scd
      - results/misocp
      - lib/derdispatch/errors.py
      - lib/derdispatch/plots/publish.py
      - lib/derdispatch/plots/style.py
      - lib/derdispatch/studies/project.py
  04_theorem:
    cmd: python scripts/notebook.py 04_theorem
    params: [theorem]
    outs:
      - notebooks/executed/04_theorem.ipynb: *in_git
      - results/findings/04_theorem.json: *in_git
      - figures/theorem_c3_fails.pdf: *in_git
      - figures/theorem_c3_fails.png: *in_git
    deps:
      - notebooks/04_theorem.ipynb
      - scripts/notebook.py
      - results/theorem
      - lib/derdispatch/errors.py
      - lib/derdispatch/plots/publish.py
      - lib/derdispatch/plots/style.py
      - lib/derdispatch/studies/project.py
  05_four_cases:
    cmd: python scripts/notebook.py 05_four_cases
    params: [paper, hour]
    outs:
      - notebooks/executed/05_four_cases.ipynb: *in_git
      - results/findings/05_four_cases.json: *in_git
      - figures/fig09_reactive_power.pdf: *in_git
      - figures/fig09_reactive_power.png: *in_git
      - figures/hour_gap.pdf: *in_git
      - figures/hour_gap.png: *in_git
      - figures/table3_optimality_gap.csv: *in_git
      - figures/table3_optimality_gap.md: *in_git
      - figures/table3_optimality_gap.tex: *in_git
      - figures/table4_solver_seconds.csv: *in_git
      - figures/table4_solver_seconds.md: *in_git
      - figures/table4_solver_seconds.tex: *in_git
    deps:
      - notebooks/05_four_cases.ipynb
      - scripts/notebook.py
      - results/open_loop
      - results/hour_socp_nlp
      - lib/derdispatch/errors.py
      - lib/derdispatch/plots/publish.py
      - lib/derdispatch/plots/style.py
      - lib/derdispatch/studies/project.py
  06_gap_sweep:
    cmd: python scripts/notebook.py 06_gap_sweep
    params: [paper]
    outs:
      - notebooks/executed/06_gap_sweep.ipynb: *in_git
      - results/findings/06_gap_sweep.json: *in_git
      - figures/fig08_a_gap_sweep.pdf: *in_git
      - figures/fig08_a_gap_sweep.png: *in_git
    deps:
      - notebooks/06_gap_sweep.ipynb
      - scripts/notebook.py
      - results/sweep
      - lib/derdispatch/errors.py
      - lib/derdispatch/plots/publish.py
      - lib/derdispatch/plots/style.py
      - lib/derdispatch/studies/project.py
  07_validation:
    cmd: python scripts/notebook.py 07_validation
    params: [hour]
    outs:
      - notebooks/executed/07_validation.ipynb: *in_git
      - results/findings/07_validation.json: *in_git
      - figures/fig08_b_voltage_error.pdf: *in_git
      - figures/fig08_b_voltage_error.png: *in_git
    deps:
      - notebooks/07_validation.ipynb
      - scripts/notebook.py
      - results/open_loop
      - results/hour_socp_nlp
      - lib/derdispatch/errors.py
      - lib/derdispatch/plots/publish.py
      - lib/derdispatch/plots/style.py
      - lib/derdispatch/studies/project.py
  08_solve_time:
    cmd: python scripts/notebook.py 08_solve_time
    params: [timing, lifted]
    outs:
      - notebooks/executed/08_solve_time.ipynb: *in_git
      - results/findings/08_solve_time.json: *in_git
      - figures/fig10_a_coupled_nlp_time.pdf: *in_git
      - figures/fig10_a_coupled_nlp_time.png: *in_git
      - figures/fig10_b_socp_time.pdf: *in_git
      - figures/fig10_b_socp_time.png: *in_git
    deps:
      - notebooks/08_solve_time.ipynb
      - scripts/notebook.py
      - results/timing
      - results/lifted
      - lib/derdispatch/errors.py
      - lib/derdispatch/plots/publish.py
      - lib/derdispatch/plots/style.py
      - lib/derdispatch/studies/project.py
  09_beyond_the_paper:
    cmd: python scripts/notebook.py 09_beyond_the_paper
    params: [beyond]
    outs:
      - notebooks/executed/09_beyond_the_paper.ipynb: *in_git
      - results/findings/09_beyond_the_paper.json: *in_git
      - figures/beyond_bounds.pdf: *in_git
      - figures/beyond_bounds.png: *in_git
      - figures/beyond_placements.pdf: *in_git
      - figures/beyond_placements.png: *in_git
    deps:
      - notebooks/09_beyond_the_paper.ipynb
      - scripts/notebook.py
      - results/beyond
      - lib/derdispatch/errors.py
      - lib/derdispatch/plots/publish.py
      - lib/derdispatch/plots/style.py
      - lib/derdispatch/studies/project.py
  10_methods:
    cmd: python scripts/notebook.py 10_methods
    params: [paper, hour, scaling]
    outs:
      - notebooks/executed/10_methods.ipynb: *in_git
      - results/findings/10_methods.json: *in_git
      - figures/methods_comparison.pdf: *in_git
      - figures/methods_comparison.png: *in_git
      - figures/methods_scaling.pdf: *in_git
      - figures/methods_scaling.png: *in_git
      - figures/methods_hour.csv: *in_git
      - figures/methods_hour.md: *in_git
      - figures/methods_hour.tex: *in_git
    deps:
      - notebooks/10_methods.ipynb
      - scripts/notebook.py
      - results/hour_socp_nlp
      - results/hour_nlp
      - results/hour_certified
      - results/scaling
      - lib/derdispatch/errors.py
      - lib/derdispatch/plots/publish.py
      - lib/derdispatch/plots/style.py
      - lib/derdispatch/studies/project.py
  11_claims:
    cmd: python scripts/notebook.py 11_claims
    outs:
      - notebooks/executed/11_claims.ipynb: *in_git
      - figures/claims.csv: *in_git
      - figures/claims.md: *in_git
    metrics:
      - results/metrics.json: *in_git
    deps:
      - notebooks/11_claims.ipynb
      - scripts/notebook.py
      - results/findings/01_case_study.json
      - results/findings/02_simultaneous_charging.json
      - results/findings/03_misocp_baseline.json
      - results/findings/04_theorem.json
      - results/findings/05_four_cases.json
      - results/findings/06_gap_sweep.json
      - results/findings/07_validation.json
      - results/findings/08_solve_time.json
      - results/findings/09_beyond_the_paper.json
      - results/findings/10_methods.json
      - lib/derdispatch/errors.py
      - lib/derdispatch/plots/publish.py
      - lib/derdispatch/plots/style.py
      - lib/derdispatch/studies/project.py
