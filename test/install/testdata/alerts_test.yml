# For `promtool test rules`. Each alert has a series that must fire, and one that must not.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'multiip_controller_pool_addresses{pool="tight"}', values: 100x30}
      - {series: 'multiip_controller_pool_held{pool="tight"}', values: 85x30}
      - {series: 'multiip_controller_pool_resting{pool="tight"}', values: 10x30}
      - {series: 'multiip_controller_pool_addresses{pool="roomy"}', values: 100x30}
      - {series: 'multiip_controller_pool_held{pool="roomy"}', values: 85x30}
      - {series: 'multiip_controller_pool_resting{pool="roomy"}', values: 0x30}
      - {series: 'multiip_controller_host_silent{host="gone"}', values: 1x30}
      - {series: 'multiip_controller_host_silent{host="here"}', values: 0x30}
      - {series: 'multiip_controller_meter_silent{meter="gone"}', values: 1x30}
      - {series: 'multiip_controller_meter_silent{meter="here"}', values: 0x30}
      - {series: 'multiip_gateway_spooled_readings{instance="edge"}', values: 0+6x30}
      - {series: 'multiip_agent_spooled_readings{instance="edge"}', values: 0+6x30}
      - {series: 'multiip_collector_spooled_readings{instance="flows"}', values: 0+6x30}
      - {series: 'multiip_agent_spooled_readings{instance="well"}', values: 1x30}
      - {series: 'multiip_controller_unattributed_bytes{reason="no holder"}', values: 200000000x30}
      - {series: 'multiip_controller_unattributed_bytes{reason="no record"}', values: 1000x30}
      - {series: 'multiip_agent_logins_without_lease_total{instance="edge"}', values: 0x25 1x4}
      - {series: 'multiip_agent_logins_without_lease_total{instance="well"}', values: 3x30}
      - {series: 'multiip_agent_ready{instance="edge"}', values: 1x30}
      - {series: 'multiip_gateway_ready{instance="edge"}', values: 0x30}
      - {series: 'multiip_agent_ready{instance="well"}', values: 1x30}
      - {series: 'multiip_process_config_refused{instance="edge"}', values: 1x30}
      - {series: 'multiip_process_config_refused{instance="well"}', values: 0x30}
    promql_expr_test:
      - expr: count without (alertstate) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="MultiipPoolNearlyFull", pool="tight"}', value: 1}
          - {labels: '{alertname="MultiipHostSilent", host="gone"}', value: 1}
          - {labels: '{alertname="MultiipMeterSilent", meter="gone"}', value: 1}
          - {labels: '{alertname="MultiipSpoolGrowing", instance="edge"}', value: 1}
          - {labels: '{alertname="MultiipSpoolGrowing", instance="flows"}', value: 1}
          - {labels: '{alertname="MultiipUnattributedBytes", reason="no holder"}', value: 1}
          - {labels: '{alertname="MultiipLoginsWithoutLease", instance="edge"}', value: 1}
          - {labels: '{alertname="MultiipNotReady", instance="edge"}', value: 1}
          - {labels: '{alertname="MultiipConfigRefused", instance="edge"}', value: 1}
