rule_files:
  - alerts.yml

evaluation_interval: 1m

tests:
  - name: absent for over five minutes, unless no secret is expected
    interval: 1m
    input_series:
      - series: 'license_agent_secret_state{instance="till",state="ABSENT"}'
        values: "1x7 0"
      - series: 'license_agent_secret_expected{instance="till"}'
        values: "1x10"
      - series: 'license_agent_secret_state{instance="bound",state="ABSENT"}'
        values: "1x10"
      - series: 'license_agent_secret_expected{instance="bound"}'
        values: "0x10"
    alert_rule_test:
      - eval_time: 4m
        alertname: LeaseholdSecretAbsent
        exp_alerts: []
      - eval_time: 6m
        alertname: LeaseholdSecretAbsent
        exp_alerts:
          - exp_labels: { severity: critical, instance: till, state: ABSENT }
            exp_annotations: { summary: "till has no secret, and refuses every token." }
      - eval_time: 8m
        alertname: LeaseholdSecretAbsent
        exp_alerts: []

  - name: corruption, from the first scrape on
    interval: 1m
    input_series:
      - series: 'license_agent_alert{instance="till",name="secret_corrupted",severity="critical"}'
        values: "1 stale"
      - series: 'license_agent_alert{instance="till",name="rotation_failing",severity="warning"}'
        values: "1 1"
    alert_rule_test:
      - eval_time: 0m
        alertname: LeaseholdSecretCorrupted
        exp_alerts:
          - exp_labels: { severity: critical, instance: till }
            exp_annotations: { summary: "till could not read its stored secrets." }
      - eval_time: 1m
        alertname: LeaseholdSecretCorrupted
        exp_alerts: []

  - name: rotation failing in the last hour, and after it
    interval: 1m
    input_series:
      - series: 'license_agent_rotation_failures{instance="till"}'
        values: "2 1 2 5 0"
      - series: 'license_agent_secret_remaining_seconds{instance="till"}'
        values: "7200 3000 2000 stale 86400"
      - series: 'license_agent_secret_degraded{instance="till"}'
        values: "0 0 0 1 0"
      - series: 'license_agent_secret_expected{instance="till"}'
        values: "1x10"
    alert_rule_test:
      - eval_time: 0m
        alertname: LeaseholdRotationFailingNearExpiry
        exp_alerts: []
      - eval_time: 1m
        alertname: LeaseholdRotationFailingNearExpiry
        exp_alerts: []
      - eval_time: 2m
        alertname: LeaseholdRotationFailingNearExpiry
        exp_alerts:
          - exp_labels: { severity: critical, instance: till }
            exp_annotations: { summary: "till cannot rotate a secret that is at its end." }
      - eval_time: 3m
        alertname: LeaseholdRotationFailingNearExpiry
        exp_alerts:
          - exp_labels: { severity: critical, instance: till }
            exp_annotations: { summary: "till cannot rotate a secret that is at its end." }
      - eval_time: 4m
        alertname: LeaseholdRotationFailingNearExpiry
        exp_alerts: []

  - name: expiring, but not during a normal early rotation
    interval: 1m
    input_series:
      - series: 'license_agent_secret_remaining_seconds{instance="till"}'
        values: "7200 3590 3530"
      - series: 'license_agent_rotation_on_schedule{instance="till"}'
        values: "0 1 0"
      - series: 'license_agent_secret_expected{instance="till"}'
        values: "1x10"
    alert_rule_test:
      - eval_time: 0m
        alertname: LeaseholdSecretExpiring
        exp_alerts: []
      - eval_time: 1m
        alertname: LeaseholdSecretExpiring
        exp_alerts: []
      - eval_time: 2m
        alertname: LeaseholdSecretExpiring
        exp_alerts:
          - exp_labels: { severity: warning, instance: till }
            exp_annotations: { summary: "The active secret of till expires within an hour." }

  - name: over three failed rotations in a row
    interval: 1m
    input_series:
      - series: 'license_agent_rotation_failures{instance="till"}'
        values: "3 4 0"
      - series: 'license_agent_secret_expected{instance="till"}'
        values: "1x10"
    alert_rule_test:
      - eval_time: 0m
        alertname: LeaseholdRotationFailing
        exp_alerts: []
      - eval_time: 1m
        alertname: LeaseholdRotationFailing
        exp_alerts:
          - exp_labels: { severity: warning, instance: till }
            exp_annotations: { summary: "4 rotations in a row have failed on till." }
      - eval_time: 2m
        alertname: LeaseholdRotationFailing
        exp_alerts: []

  - name: offline time under a day
    interval: 1m
    input_series:
      - series: 'license_agent_offline_remaining_seconds{instance="till"}'
        values: "86400 86340"
    alert_rule_test:
      - eval_time: 0m
        alertname: LeaseholdOfflineTimeLow
        exp_alerts: []
      - eval_time: 1m
        alertname: LeaseholdOfflineTimeLow
        exp_alerts:
          - exp_labels: { severity: warning, instance: till }
            exp_annotations: { summary: "till has less than a day of offline time left." }

  - name: a secret out of turn
    interval: 1m
    input_series:
      - series: 'license_agent_alert{instance="till",name="secret_desynchronised",severity="warning"}'
        values: "_ 1"
      - series: 'license_agent_alert{instance="till",name="secret_version_rejected",severity="warning"}'
        values: "_ 1"
    alert_rule_test:
      - eval_time: 0m
        alertname: LeaseholdSecretDesynchronised
        exp_alerts: []
      - eval_time: 1m
        alertname: LeaseholdSecretDesynchronised
        exp_alerts:
          - exp_labels: { severity: warning, instance: till }
            exp_annotations: { summary: "till was sent a secret out of turn." }

  - name: over three secrets in grace
    interval: 1m
    input_series:
      - series: 'license_agent_secret_state{instance="till",state="GRACE"}'
        values: "3 4"
    alert_rule_test:
      - eval_time: 0m
        alertname: LeaseholdManySecretsInGrace
        exp_alerts: []
      - eval_time: 1m
        alertname: LeaseholdManySecretsInGrace
        exp_alerts:
          - exp_labels: { severity: info, instance: till, state: GRACE }
            exp_annotations: { summary: "till has 4 secrets in grace." }

  - name: a write that failed
    interval: 1m
    input_series:
      - series: 'license_agent_alert{instance="till",name="audit_unwritable",severity="warning"}'
        values: "_ 1"
    alert_rule_test:
      - eval_time: 0m
        alertname: LeaseholdStorageFailing
        exp_alerts: []
      - eval_time: 1m
        alertname: LeaseholdStorageFailing
        exp_alerts:
          - exp_labels: { severity: warning, instance: till }
            exp_annotations: { summary: "till cannot write to its disk or keystore." }
