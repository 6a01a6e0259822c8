# For `promtool test rules`. Each alert has a case just past its threshold, and one just short of it.
rule_files: [../../monitoring/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'proofmill_tasks_waiting{pipeline="p",stage="over",class="a"}', values: 50x10}
      - {series: 'proofmill_tasks_waiting{pipeline="p",stage="over",class="b"}', values: 51x10}
      - {series: 'proofmill_tasks_waiting{pipeline="p",stage="at",class="a",instance="1"}', values: 100x10}
      - {series: 'proofmill_tasks_waiting{pipeline="p",stage="at",class="a",instance="2"}', values: 100x10}
    alert_rule_test:
      - {alertname: ProofmillBacklog, eval_time: 4m}
      - alertname: ProofmillBacklog
        eval_time: 6m
        exp_alerts:
          - exp_labels: {pipeline: p, stage: over, severity: warning}
            exp_annotations: {summary: "101 tasks wait at over: add hosts, or see proofmill status"}

  - interval: 1m
    input_series:
      - {series: 'proofmill_attempts_total{pipeline="p",stage="over",outcome="proved"}', values: 0+94x20}
      - {series: 'proofmill_attempts_total{pipeline="p",stage="over",outcome="crash"}', values: 0+6x20}
      - {series: 'proofmill_redeliveries_total{pipeline="p",stage="over"}', values: 0+6x20}
      - {series: 'proofmill_attempts_total{pipeline="p",stage="under",outcome="proved"}', values: 0+100x20}
      - {series: 'proofmill_redeliveries_total{pipeline="p",stage="under"}', values: 0+4x20}
    alert_rule_test:
      - alertname: ProofmillRedeliveries
        eval_time: 20m
        exp_alerts:
          - exp_labels: {pipeline: p, stage: over, severity: warning}
            exp_annotations: {summary: 6% of the attempts at over are redeliveries}

  - interval: 1m
    input_series:
      - {series: 'proofmill_chain_oldest_block{pipeline="stuck"}', values: 21000007x40}
      - {series: 'proofmill_chain_oldest_block{pipeline="moving"}', values: 7x19 8x19}
      - {series: 'proofmill_chain_oldest_block{pipeline="finished"}', values: 7x9 stale}
    alert_rule_test:
      - {alertname: ProofmillChainStalled, eval_time: 29m}
      - alertname: ProofmillChainStalled
        eval_time: 31m
        exp_alerts:
          - exp_labels: {pipeline: stuck, severity: critical}
            exp_annotations: {summary: "The chain has not passed block 21000007 for 30 minutes: see proofmill status"}

  - interval: 1m
    input_series:
      - {series: 'proofmill_tasks_dead{pipeline="p",stage="prove"}', values: 0 0 1x10}
      - {series: 'proofmill_gpu_health{pipeline="p",instance="h",gpu="GPU-1",state="set_aside"}', values: 0 0 1x10}
      - {series: 'proofmill_gpu_health{pipeline="p",instance="h",gpu="GPU-2",state="paused"}', values: 1x10}
      - {series: 'proofmill_quarantined_total{pipeline="p"}', values: 0 0 1x10}
      - {series: 'proofmill_store_rollbacks_total{pipeline="p"}', values: 0 0 1x10}
      - {series: 'proofmill_build_info{pipeline="unseen"}', values: 1x10}
      - {series: 'proofmill_build_info{pipeline="p"}', values: 1x10}
      - {series: 'proofmill_chain_lag_blocks{pipeline="p"}', values: 0x10}
    alert_rule_test:
      - {alertname: ProofmillDeadTasks, eval_time: 1m}
      - {alertname: ProofmillGpuSetAside, eval_time: 1m}
      - {alertname: ProofmillQuarantined, eval_time: 1m}
      - {alertname: ProofmillStoreWentBack, eval_time: 1m}
      - alertname: ProofmillQuarantined
        eval_time: 3m
        exp_alerts:
          - exp_labels: {pipeline: p, severity: warning}
            exp_annotations: {summary: "Something in the store could not be read: see proofmill dead list"}
      - alertname: ProofmillStoreWentBack
        eval_time: 3m
        exp_alerts:
          - exp_labels: {pipeline: p, severity: critical}
            exp_annotations: {summary: "The store has gone back in time: submit again any work that it has lost"}
      - alertname: ProofmillDeadTasks
        eval_time: 2m
        exp_alerts:
          - exp_labels: {pipeline: p, stage: prove, severity: critical}
            exp_annotations: {summary: "Tasks are dead at prove: see proofmill dead list"}
      - alertname: ProofmillGpuSetAside
        eval_time: 4m
        exp_alerts:
          - exp_labels: {pipeline: p, instance: h, gpu: GPU-1, severity: warning}
            exp_annotations: {summary: "GPU-1 on h is quarantined: see proofmill status"}
      - alertname: ProofmillQueuesUnseen
        eval_time: 6m
        exp_alerts:
          - exp_labels: {pipeline: unseen, severity: warning}
            exp_annotations: {summary: "No scraped process reports the queues, so their alerts cannot fire: scrape a collector"}

  - interval: 1m
    input_series:
      - {series: 'proofmill_worker_quarantined{pipeline="p",host="a",stage="s",gpu="GPU-0",instance="1"}', values: 1x5}
      - {series: 'proofmill_worker_quarantined{pipeline="p",host="a",stage="s",gpu="GPU-0",instance="2"}', values: 1x5}
      - {series: 'proofmill_worker_quarantined{pipeline="p",host="brief",stage="s"}', values: 1 stale}
    alert_rule_test:
      - alertname: ProofmillWorkerQuarantined
        eval_time: 2m
        exp_alerts:
          - exp_labels: {pipeline: p, host: a, stage: s, gpu: GPU-0, severity: warning}
            exp_annotations: {summary: "s on a fails what others prove: see proofmill status"}
