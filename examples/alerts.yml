groups:
  - name: lastgood
    rules:
      - alert: DatasetStale
        expr: max by (lastgood_namespace, dataset, schema_version) (lastgood_dataset_stale) == 1
        for: 5m
        annotations:
          summary: "{{ $labels.dataset }} is serving an old value: its loads have stopped, or it is pinned"
      - alert: DatasetEmpty
        expr: min by (lastgood_namespace, dataset, schema_version) (lastgood_dataset_has_value) == 0
        for: 5m
        annotations:
          summary: "A process has no value for {{ $labels.dataset }}"
      - alert: LoaderFailing
        expr: >
          sum by (lastgood_namespace, dataset, schema_version)
          (increase(lastgood_dataset_loads_total{result="failure"}[15m])) > 3
        annotations:
          summary: "Loads of {{ $labels.dataset }} keep failing"
      - alert: RedisUnreachable
        expr: lastgood_redis_up == 0
        for: 2m
        annotations:
          summary: "{{ $labels.instance }} cannot reach Redis"

      - alert: LastgoodValueRefused
        expr: max by (lastgood_namespace, dataset) (lastgood_dataset_refused) == 1
        for: 1m
        annotations:
          summary: "Readers refuse the latest {{ $labels.dataset }}, and serve an older one"

      - alert: RolloutHalted
        expr: max by (lastgood_namespace, dataset, schema_version) (lastgood_dataset_rollout_halted) == 1
        for: 1m
        annotations:
          summary: "A version of {{ $labels.dataset }} was stopped, and readers serve the one before"
      - alert: RolloutStuck
        expr: max by (lastgood_namespace, dataset, schema_version) (lastgood_dataset_rollout_stuck) == 1
        for: 2m
        annotations:
          summary: "No process is moving the roll-out of {{ $labels.dataset }} on"
