# Every stage executes one notebook with its section of params.yaml. Git holds all outputs
# (cache: false), so there is no DVC remote. Long stages come first, as they start in this order.
# Notebooks draw into figures/, and their findings hold each file's checksum for the last stage.
vars:
  - run: python scripts/notebook.py
  - lib: lib/derdispatch

stages:
  papers_hour:
    matrix: {method: [socp-nlp], case: "${hour.cases}"}
    cmd: ${run} 05a_one_hour method=socp-nlp case=${item.case} steps=${hour.steps} --as hour/${key}
    params: [05a_one_hour]
    deps: [notebooks/05a_one_hour.ipynb, notebooks/support/project.py, notebooks/support/runner.py,
           data/feeders, data/profiles, "${lib}/app/scenario.py", "${lib}/model", "${lib}/engine",
           "${lib}/spelling", "${lib}/files", "${lib}/plants", "${lib}/planning", "${lib}/solvers",
           "${lib}/methods/nlp", "${lib}/methods/paper"]
    outs: &hour
      - results/hour/${item.method}/${item.case}.csv: &git {cache: false}
      - notebooks/executed/hour/${key}.ipynb: *git

  paper: # the SOCP and its NLPs
    foreach: [08a_coupled_nlp, 09_beyond_the_paper, 07_validation, 06_gap_sweep, 01_case_study,
              00_the_method]
    do: &paper
      cmd: ${run} ${item}
      params: ["${item}"]
      deps: ["notebooks/${item}.ipynb", notebooks/support, data/feeders, data/profiles,
             "${lib}/app/scenario.py", "${lib}/model", "${lib}/engine", "${lib}/spelling",
             "${lib}/files", "${lib}/plants", "${lib}/planning", "${lib}/solvers",
             "${lib}/methods/nlp", "${lib}/methods/paper"]
      outs:
        - results/${item}: *git
        - results/findings/${item}.json: *git
        - notebooks/executed/${item}.ipynb: *git

  product: # these need the method `certified` too
    foreach: [05b_other_readings, 11_regulators, 12_forecast_error]
    do: &product
      <<: *paper
      deps: ["notebooks/${item}.ipynb", notebooks/support, data/feeders, data/profiles, data/fleets,
             data/cases, "${lib}/app/scenario.py", "${lib}/model", "${lib}/engine",
             "${lib}/spelling", "${lib}/files", "${lib}/plants", "${lib}/planning",
             "${lib}/solvers", "${lib}/methods"]

  battery: # the SOCP alone, for one battery on IEEE-13
    foreach: [03_misocp_baseline, 04_theorem, 02_simultaneous_charging]
    do:
      <<: *paper
      deps: ["notebooks/${item}.ipynb", notebooks/support, data/feeders, data/profiles,
             "${lib}/app/scenario.py", "${lib}/model", "${lib}/engine", "${lib}/spelling",
             "${lib}/files", "${lib}/solvers", "${lib}/methods/paper"]

  ipopts_hour:
    matrix: {method: [nlp], case: "${hour.cases}"}
    cmd: ${run} 05a_one_hour method=nlp case=${item.case} steps=${hour.nlp_steps} --as hour/${key}
    params: [05a_one_hour]
    deps: &other_hour
      [notebooks/05a_one_hour.ipynb, notebooks/support/project.py, notebooks/support/runner.py,
       data/feeders, data/profiles, "${lib}/app/scenario.py", "${lib}/model", "${lib}/engine",
       "${lib}/spelling", "${lib}/files", "${lib}/plants", "${lib}/planning", "${lib}/solvers",
       "${lib}/methods/${item.method}"]
    outs: *hour

  certified_hour:
    matrix: {method: [certified], case: "${hour.cases}"}
    cmd: ${run} 05a_one_hour method=certified case=${item.case} steps=${hour.steps} --as hour/${key}
    params: [05a_one_hour]
    deps: *other_hour
    outs: *hour

  draw: # these solve nothing
    foreach: [05_four_cases, 10_methods]
    do:
      <<: *paper
      deps: ["notebooks/${item}.ipynb", notebooks/support, results/hour, results/05b_other_readings]

  timing: # this and the next measure time, so `make repro` runs nothing beside them
    foreach: [08_solve_time]
    do: {<<: *paper, meta: {alone: true}}

  scaling:
    foreach: [10a_scaling]
    do: {<<: *product, meta: {alone: true}}

  ledger:
    cmd: ${run} 13_claims
    deps: [notebooks/13_claims.ipynb, notebooks/support, results/findings]
    outs:
      - figures: {cache: false, persist: true}
      - notebooks/executed/13_claims.ipynb: *git
    metrics:
      - results/metrics.json: *git
