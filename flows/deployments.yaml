# The deployments of one workspace, which `socpipe init` sets up. They read its socpipe.toml
# at every run. `socpipe serve` runs them on one machine; on a server of your own:
#   prefect work-pool create socpipe-cpu --type process
#   prefect work-pool create socpipe-gpu --type process
#   prefect --no-prompt deploy --all
#   prefect worker start --pool socpipe-cpu    (and, where the GPU is, socpipe-gpu)
# Every worker needs socpipe installed, and the workspace at the same path.
$pull
deployments:
  - name: "$name"
    description: Ingest the logs in the folders that `watch` names, once they have settled.
    entrypoint: socpipe.flows.ingest.ingest
    parameters: &workspace
      workspace: $workspace
    work_pool: { name: socpipe-cpu }
    schedules: [{ interval: 120 }]
    concurrency_limit: { limit: 1, collision_strategy: CANCEL_NEW }

  - name: "$name"
    description: Score new tests, train, and promote a model that beats the champion.
    entrypoint: socpipe.flows.retrain.retrain
    parameters: *workspace
    work_pool: { name: socpipe-gpu }
    schedules: [{ cron: "0 2 * * *", timezone: UTC }]
    concurrency_limit: { limit: 1, collision_strategy: ENQUEUE }
    triggers:
      - name: "Retrain $name when tests arrive"
        expect: [socpipe.tests.arrived]
        match: { prefect.resource.id: "socpipe.workspace.$name" }

  - name: "$name"
    description: Forecast the capacity fade of each cell that `watch_health` names.
    entrypoint: socpipe.flows.scheduled.forecast_watched
    parameters: *workspace
    work_pool: { name: socpipe-cpu }
    schedules: [{ cron: "0 4 * * *", timezone: UTC }]
    concurrency_limit: { limit: 1, collision_strategy: CANCEL_NEW }

  - name: "$name"
    description: Search one estimator's settings by cross-validation. Start it when you want it.
    entrypoint: socpipe.flows.search.search
    parameters: *workspace
    work_pool: { name: socpipe-gpu }
    concurrency_limit: { limit: 1, collision_strategy: ENQUEUE }
