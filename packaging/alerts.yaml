# Prometheus rules. docs/reference/runbook.md has a section for each. The job that scrapes `admin.listen` is taken to be `cdnilog`.
groups:
  - name: cdnilog
    rules:
      - alert: CdnilogDown
        expr: up{job="cdnilog"} == 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "cdnilog does not answer"}
      - alert: CdnilogUnhealthy
        expr: cdnilog_healthy == 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "cdnilog cannot do its work"}
      - alert: CdnilogDiskLow
        expr: cdnilog_state_free_bytes < 1e9 or predict_linear(cdnilog_state_free_bytes[6h], 86400) < 0
        for: 30m
        labels: {severity: warning}
        annotations: {summary: "The state folder's disk is nearly full, or will be within a day"}
      - alert: CdnilogReloadFailed
        expr: cdnilog_config_current == 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "The last reload failed, and the old config is in use"}
      - alert: CdnilogInputLagging
        expr: cdnilog_input_lag_bytes > 1e8
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "The input {{ $labels.input }} is far behind its logs"}
      - alert: CdnilogLinesRejected
        expr: increase(cdnilog_input_rejected_lines_total[1h]) > 0
        labels: {severity: warning}
        annotations: {summary: "The input {{ $labels.input }} has rejected lines"}
      - alert: CdnilogLogLost
        expr: increase(cdnilog_input_lost_logs_total[1h]) > 0
        labels: {severity: critical}
        annotations: {summary: "A log of the input {{ $labels.input }} went away before it was read"}
      - alert: CdnilogDeliveryStalled
        expr: cdnilog_destination_backlog_age_seconds > 1800 or cdnilog_destination_detached == 1
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "Files for {{ $labels.partner }} are not being delivered"}
      - alert: CdnilogGapDeclared
        expr: increase(cdnilog_destination_gaps_total[1h]) > 0
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.partner }} has been told of a gap"}
      - alert: CdnilogFeedNotPulled
        expr: cdnilog_feed_unpulled_expiry_seconds < 2 * 86400
        for: 1h
        labels: {severity: critical}
        annotations: {summary: "Files that {{ $labels.partner }} has not pulled expire within two days"}
      - alert: CdnilogSourceFailing
        expr: cdnilog_source_failing == 1
        for: 30m
        labels: {severity: warning}
        annotations: {summary: "The source {{ $labels.source }} cannot be pulled"}
      - alert: CdnilogStoreFailing
        expr: cdnilog_store_failing == 1
        for: 15m
        labels: {severity: critical}
        annotations: {summary: "The shared store cannot be written"}
      - alert: CdnilogAuditIncomplete
        expr: cdnilog_source_findings > 0
        for: 1h
        labels: {severity: critical}
        annotations: {summary: "The audit of {{ $labels.source }} has findings"}
      - alert: CdnilogSourceBehind
        expr: cdnilog_source_silent_streams > 0 or time() - cdnilog_source_complete_through_timestamp_seconds > 7200
        for: 30m
        labels: {severity: warning}
        annotations: {summary: "An edge of {{ $labels.source }} is silent or far behind"}
      - alert: CdnilogCertificateExpiring
        expr: cdnilog_certificate_expiry_timestamp_seconds - time() < 21 * 86400
        for: 1h
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.file }} expires within three weeks"}
