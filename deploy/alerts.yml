# Prometheus alert rules for a phasornet PDC that is scraped as the job "phasornet".
groups:
  - name: phasornet
    rules:
      - alert: PdcDown
        expr: up{job="phasornet"} == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The PDC at {{ $labels.instance }} does not answer"}
      - alert: SourceDown
        expr: phasornet_source_up == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.station }} ({{ $labels.source }}) is not streaming"}
      - alert: PmuClock
        expr: phasornet_pmu_trouble{cause=~"unlocked|offset"}
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The angles of {{ $labels.station }} (PMU {{ $labels.id }}) are in doubt: {{ $labels.cause }}"}
      - alert: PmuTrouble
        expr: phasornet_pmu_trouble{cause!~"unlocked|offset"}
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.station }} (PMU {{ $labels.id }}): {{ $labels.cause }}"}
      - alert: SourceLosingFrames
        expr: |
          rate(phasornet_source_missing_frames_total[5m]) > 0.01 * rate(phasornet_source_received_frames_total[5m])
          and phasornet_source_up == 1
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Over 1 % of the frames of {{ $labels.station }} ({{ $labels.source }}) are missing"}
      - alert: WorkerLosingData
        expr: increase(phasornet_worker_dropped_slots_total[5m]) > 0
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.worker }} has lost data"}
      - alert: WorkerDisconnected
        expr: phasornet_worker_connected == 0
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.worker }} cannot be reached"}
      - alert: DiskTrouble
        expr: phasornet_events_active{kind=~"archive|state"} > 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The {{ $labels.kind }} folder's disk is full, slow or failing"}
      - alert: PdcOverloaded
        expr: rate(phasornet_overloaded_seconds_total[5m]) > 0.5
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The PDC is using its whole core: split its sources between two"}
