# Several processes report the fleet's queues, so those figures are combined by max and never by sum.
groups:
  - name: proofmill
    rules:
      - alert: ProofmillBacklog
        expr: max by (pipeline, stage) (sum without (class) (proofmill_tasks_waiting)) > 100
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} tasks wait at {{ $labels.stage }}: add hosts, or see proofmill status"

      - alert: ProofmillRedeliveries
        expr: >
          sum by (pipeline, stage) (rate(proofmill_redeliveries_total[1h]))
          / sum by (pipeline, stage) (rate(proofmill_attempts_total[1h])) > 0.05
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the attempts at {{ $labels.stage }} are redeliveries"

      # Make the half hour longer than your slowest block takes.
      - alert: ProofmillChainStalled
        expr: >
          max by (pipeline) (proofmill_chain_oldest_block)
          == max by (pipeline) (proofmill_chain_oldest_block offset 30m)
        labels: {severity: critical}
        annotations:
          summary: 'The chain has not passed block {{ $value | printf "%.0f" }} for 30 minutes: see proofmill status'

      - alert: ProofmillDeadTasks
        expr: max by (pipeline, stage) (proofmill_tasks_dead) > 0
        labels: {severity: critical}
        annotations:
          summary: "Tasks are dead at {{ $labels.stage }}: see proofmill dead list"

      - alert: ProofmillQuarantined
        expr: max by (pipeline) (increase(proofmill_quarantined_total[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: "Something in the store could not be read: see proofmill dead list"

      - alert: ProofmillStoreWentBack
        expr: max by (pipeline) (increase(proofmill_store_rollbacks_total[1h])) > 0
        labels: {severity: critical}
        annotations:
          summary: "The store has gone back in time: submit again any work that it has lost"

      - alert: ProofmillGpuSetAside
        expr: max by (pipeline, instance, gpu) (proofmill_gpu_health{state="set_aside"}) == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.gpu }} on {{ $labels.instance }} is quarantined: see proofmill status"

      - alert: ProofmillWorkerQuarantined
        expr: max by (pipeline, host, stage, gpu) (proofmill_worker_quarantined) == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.stage }} on {{ $labels.host }} fails what others prove: see proofmill status"

      - alert: ProofmillQueuesUnseen
        expr: group by (pipeline) (proofmill_build_info) unless group by (pipeline) (proofmill_chain_lag_blocks)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "No scraped process reports the queues, so their alerts cannot fire: scrape a collector"
