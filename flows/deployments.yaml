# The deployments of one workspace, written by `socpipe init`. They read its socpipe.toml at every
# run. `socpipe serve` runs them on one machine. On a server of your own:
#   socpipe deploy    (this file, and also the pools, the queues' limits and the automations)
#   prefect worker start --pool socpipe-cpu    (and, where the GPU is, socpipe-gpu)
# Give no deployment a concurrency_limit: Prefect ends its runs when the server is briefly away.
$pull
deployments:
  - name: "$name"
    description: Ingest the logs in the folders that `watch` names, once they have settled.
    entrypoint: socpipe.flows.ingest.ingest
    parameters: &workspace
      workspace: $workspace
    schedules: [{ interval: 120 }]
    work_pool:
      name: socpipe-cpu
      work_queue_name: "ingest-$name"
      job_variables:
        env: &patient
          PREFECT_CLIENT_MAX_RETRIES: "9" # Wait a quarter of an hour for the server.
          PREFECT_FLOWS_HEARTBEAT_FREQUENCY: "30"

  - name: "$name"
    description: Score new tests, train, and promote a model that beats the champion.
    entrypoint: socpipe.flows.retrain.retrain
    parameters: *workspace
    schedules: [{ cron: "0 2 * * *", timezone: UTC }]
    triggers:
      - name: "Retrain $name when tests arrive"
        expect: [socpipe.tests.arrived]
        match: { prefect.resource.id: "socpipe.workspace.$name" }
    work_pool:
      name: socpipe-gpu
      work_queue_name: "retrain-$name"
      job_variables:
        env: &retried
          <<: *patient
          PREFECT_FLOWS_DEFAULT_RETRIES: "2"
          PREFECT_FLOWS_DEFAULT_RETRY_DELAY_SECONDS: "60"

  - name: "$name"
    description: Forecast the capacity fade of each cell that `watch_health` names.
    entrypoint: socpipe.flows.scheduled.forecast_watched
    parameters: *workspace
    schedules: [{ cron: "0 4 * * *", timezone: UTC }]
    work_pool:
      name: socpipe-cpu
      work_queue_name: "forecast-$name"
      job_variables: { env: *patient }

  - name: "$name"
    description: Forecast and rank the cells in the folder that `watch_fleet` names.
    entrypoint: socpipe.flows.fleet.forecast_fleet
    parameters: *workspace
    schedules: [{ cron: "30 4 * * *", timezone: UTC }]
    work_pool:
      name: socpipe-cpu
      work_queue_name: "forecast-$name"
      job_variables: { env: *patient }

  - name: "$name"
    description: Search one estimator's settings by cross-validation. Start it when you want it.
    entrypoint: socpipe.flows.search.search
    parameters: *workspace
    work_pool:
      name: socpipe-gpu
      work_queue_name: "search-$name"
      job_variables: { env: *retried }
