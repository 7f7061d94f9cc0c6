# Prometheus rules for Leasehold agents. Test them with `promtool test rules alerts.test.yml`.
groups:
  - name: leasehold-agent
    rules:
      - alert: LeaseholdSecretAbsent
        expr: license_agent_secret_state{state="ABSENT"} == 1 and ignoring (state) license_agent_secret_expected == 1
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} has no secret, and refuses every token."

      # Corruption is found at start-up, before a first scrape, so no counter would be seen to rise.
      - alert: LeaseholdSecretCorrupted
        expr: max without (name, severity) (license_agent_alert{name="secret_corrupted"}) == 1
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} could not read its stored secrets."

      - alert: LeaseholdRotationFailingNearExpiry
        expr: |
          license_agent_rotation_failures > 1
            and (license_agent_secret_remaining_seconds < 3600 or license_agent_secret_degraded == 1)
            and license_agent_secret_expected == 1
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} cannot rotate a secret that is at its end."

      - alert: LeaseholdSecretExpiring
        expr: |
          license_agent_secret_remaining_seconds < 3600
            and license_agent_rotation_on_schedule == 0
            and license_agent_secret_expected == 1
        labels:
          severity: warning
        annotations:
          summary: "The active secret of {{ $labels.instance }} expires within an hour."

      - alert: LeaseholdRotationFailing
        expr: license_agent_rotation_failures > 3 and license_agent_secret_expected == 1
        labels:
          severity: warning
        annotations:
          summary: "{{ $value }} rotations in a row have failed on {{ $labels.instance }}."

      - alert: LeaseholdOfflineTimeLow
        expr: license_agent_offline_remaining_seconds < 86400
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} has less than a day of offline time left."

      - alert: LeaseholdSecretDesynchronised
        expr: max without (name, severity) (license_agent_alert{name=~"secret_desynchronised|secret_version_rejected"}) == 1
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} was sent a secret out of turn."

      - alert: LeaseholdStorageFailing
        expr: max without (name, severity) (license_agent_alert{name=~".+_unwritable|secret_backup_failed"}) == 1
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} cannot write to its disk or keystore."

      - alert: LeaseholdManySecretsInGrace
        expr: license_agent_secret_state{state="GRACE"} > 3
        labels:
          severity: info
        annotations:
          summary: "{{ $labels.instance }} has {{ $value }} secrets in grace."
