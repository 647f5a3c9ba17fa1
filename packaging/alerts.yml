# Example rules for Prometheus. Set `metrics` in each machine's config, and scrape /metrics.
groups:
  - name: multiip
    rules:
      - alert: MultiipPoolNearlyFull
        expr: max by (pool) ((multiip_controller_pool_held + multiip_controller_pool_resting) / multiip_controller_pool_addresses) > 0.9
        for: 10m
        annotations:
          summary: "Pool {{ $labels.pool }} is {{ $value | humanizePercentage }} full. Grow it with `multiip pool set --cidr`."
      - alert: MultiipHostSilent
        expr: max by (host) (multiip_controller_host_silent) == 1
        for: 2m
        annotations:
          summary: "{{ $labels.host }} sends no heartbeat. Its addresses stay held."
      - alert: MultiipMeterSilent
        expr: max by (meter) (multiip_controller_meter_silent) == 1
        annotations:
          summary: "{{ $labels.meter }} has sent no reading for over an hour."
      - alert: MultiipSpoolGrowing
        expr: >-
          delta(multiip_gateway_spooled_readings[10m]) > 5
          or delta(multiip_agent_spooled_readings[10m]) > 5
          or delta(multiip_collector_spooled_readings[10m]) > 5
        for: 5m
        annotations:
          summary: "Readings wait on the disk of {{ $labels.instance }}. Check its way to the controller."
      - alert: MultiipUnattributedBytes
        expr: max by (reason) (multiip_controller_unattributed_bytes) > 100e6
        annotations:
          summary: "{{ $value | humanize }}B of the last hour have no user: {{ $labels.reason }}."
      - alert: MultiipLoginsWithoutLease
        expr: increase(multiip_agent_logins_without_lease_total[10m]) > 0
        annotations:
          summary: "Users have logged in to {{ $labels.instance }} and got no address."
      - alert: MultiipNotReady
        expr: min by (instance) ({__name__=~"multiip_.+_ready"}) == 0
        for: 5m
        annotations:
          summary: "A role on {{ $labels.instance }} is not ready. Run `multiip status` there."
      - alert: MultiipConfigRefused
        expr: multiip_process_config_refused == 1
        annotations:
          summary: "{{ $labels.instance }} runs on an old config. Its log says why."
