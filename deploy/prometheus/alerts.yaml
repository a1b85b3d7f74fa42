# CustosDown expects the names of the scrape jobs to begin with "custos".
#
# A counter with labels appears only at its first event, which increase() would miss. So each rule
# on a counter also takes a series that is new.
groups:
  - name: custos-serving
    rules:
      - alert: CustosDown
        expr: up{job=~"custos.*"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.job }} on {{ $labels.instance }} does not answer."
      - alert: CustosLogUnwritable
        expr: custos_log_writable == 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot write its log. A gateway then refuses every request. Look at its disk."
      - alert: CustosDropping
        expr: >-
          increase(custos_dropped_total[10m]) > 0
          or (custos_dropped_total > 0 unless custos_dropped_total offset 10m)
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is dropping {{ $labels.what }}. Its log counts them."
      - alert: CustosReloadRefused
        expr: >-
          increase(custos_reloads_total{outcome="refused"}[15m]) > 0
          or (custos_reloads_total{outcome="refused"} > 0 unless custos_reloads_total{outcome="refused"} offset 15m)
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} refused a change, and runs by its earlier rules. Run custos check."
      - alert: CustosJobsWaiting
        expr: custos_spool_capture_jobs > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "No worker takes the capture jobs of {{ $labels.instance }}, so its rules contain nothing."
  - name: custos-capture
    rules:
      - alert: CustosGuardMissing
        expr: custos_guard_connected == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} has no guard. If it dies during a hold, the workload stays frozen."
      - alert: CustosReleaseFailed
        expr: >-
          increase(custos_release_failures_total[15m]) > 0
          or (custos_release_failures_total > 0 unless custos_release_failures_total offset 15m)
        labels: { severity: critical }
        annotations:
          summary: "A kill or a thaw failed on {{ $labels.instance }}. A workload may be frozen, or an attacker running."
      - alert: CustosActionFailed
        expr: >-
          increase(custos_actions_total{outcome="failed"}[15m]) > 0
          or (custos_actions_total{outcome="failed"} > 0 unless custos_actions_total{outcome="failed"} offset 15m)
        labels: { severity: critical }
        annotations:
          summary: "The action {{ $labels.action }} failed on {{ $labels.instance }}. See custos incidents."
      - alert: CustosCaptureIncomplete
        expr: >-
          increase(custos_incidents_total{status=~"partial|failed"}[15m]) > 0
          or (custos_incidents_total{status=~"partial|failed"} > 0 unless custos_incidents_total{status=~"partial|failed"} offset 15m)
        labels: { severity: warning }
        annotations:
          summary: "A capture on {{ $labels.instance }} is {{ $labels.status }}. See custos incidents."
      - alert: CustosCaptureRefused
        expr: >-
          increase(custos_captures_refused_total[15m]) > 0
          or (custos_captures_refused_total > 0 unless custos_captures_refused_total offset 15m)
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} refused a full capture ({{ $labels.reason }})."
      - alert: CustosSignalsRefused
        expr: >-
          increase(custos_signals_refused_total[15m]) > 0
          or (custos_signals_refused_total > 0 unless custos_signals_refused_total offset 15m)
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} refuses alerts of {{ $labels.detector }} ({{ $labels.reason }})."
      - alert: CustosAdmissionFailed
        expr: >-
          increase(custos_admissions_total{outcome="failed"}[15m]) > 0
          or (custos_admissions_total{outcome="failed"} > 0 unless custos_admissions_total{outcome="failed"} offset 15m)
        labels: { severity: warning }
        annotations:
          summary: "The webhook on {{ $labels.instance }} failed, and let a pod go unchecked."
      - alert: CustosWorkloadConfined
        expr: custos_confined > 0
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "A workload on {{ $labels.instance }} has been paused or isolated for an hour. See custos restraints."
  - name: custos-custody
    rules:
      - alert: CustosLogAlarm
        expr: custos_alarm_info == 1
        labels: { severity: critical }
        annotations:
          summary: "The log {{ $labels.log }} has a {{ $labels.kind }} alarm. Copy it, then see custos alarm list."
      - alert: CustosWitnessFailing
        expr: custos_witness_failing == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "The outside witness {{ $labels.witness }} does not cosign."
      - alert: CustosForwardFailing
        expr: increase(custos_forward_failures_total[10m]) > 0 and increase(custos_forward_batches_total[10m]) == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The SIEM takes no records."
  - name: custos-fleet
    rules:
      - alert: CustosNatsDisconnected
        expr: custos_nats_connected == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot reach NATS. It works locally, and hears of no other node's revocations."
      - alert: CustosJobsLate
        expr: custos_nats_backlog_age_seconds{what="jobs"} > 60
        labels: { severity: critical }
        annotations:
          summary: "Jobs of {{ $labels.instance }} have waited over a minute. After queue.jobTtl they contain nothing."
      - alert: CustosRecordsLate
        expr: custos_nats_backlog_age_seconds{what="records"} > 300
        labels: { severity: warning }
        annotations:
          summary: "Records of {{ $labels.instance }} have been only on its node for over five minutes."
      - alert: CustosVaultLate
        expr: custos_vault_backlog_age_seconds > 900
        labels: { severity: critical }
        annotations:
          summary: "Evidence of {{ $labels.instance }} has been only on its node for over 15 minutes. Look at S3."
