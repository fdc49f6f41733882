# For workers scraped under the job name hotkey-worker, apps that use package clientprom, and proxies.
groups:
  - name: hotkey
    rules:
      - alert: HotkeyWorkerDown
        expr: up{job="hotkey-worker"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped. If it is down, its keys have moved to the other workers."
      - alert: HotkeyNoWorkerReady
        expr: absent(hotkey_ready == 1)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No worker is ready, so no key can turn hot."
      - alert: HotkeyEtcdStale
        expr: hotkey_etcd_stale_seconds > 60 or hotkey_client_etcd_stale_seconds > 60
        for: 0m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} goes on with the rules that it last read. Check etcd, and the way to it."
      - alert: HotkeyWorkerUnlisted
        expr: hotkey_registered == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot register in etcd, so new clients do not find it."
      - alert: HotkeyBrokenRules
        expr: hotkey_rule_faults > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The stored rules of {{ $labels.app }} have faults. A restarted process has no last good rules, so fix them soon."
      - alert: HotkeyCounterMemoryHigh
        expr: hotkey_counter_memory_bytes / hotkey_counter_memory_limit_bytes > 0.8
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} will soon evict keys. Raise --max-memory or add workers."
      - alert: HotkeyKeysEvicted
        expr: rate(hotkey_evictions_total[5m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Keys of {{ $labels.app }} are evicted for lack of memory, so some near their threshold may be missed."
      - alert: HotkeyPushesLost
        expr: rate(hotkey_pushes_dropped_total[5m]) + rate(hotkey_pushes_unremembered_total[5m]) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.app }} has more hot keys than can be pushed or remembered. Raise its thresholds, or --max-hot-memory."
      - alert: HotkeyReportsLate
        expr: rate(hotkey_reports_total{outcome="late"}[5m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Reports reach {{ $labels.instance }} over 5 s late. It or the network is overloaded."
      - alert: HotkeyClientsCutOff
        expr: rate(hotkey_disconnects_total{reason!~"peer_closed|shutdown"}[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps closing connections for {{ $labels.reason }}. Its log names the peers and the fix."
      - alert: HotkeyConnectionsHigh
        expr: hotkey_connections / hotkey_connections_limit > 0.8 or rate(hotkey_accept_errors_total[5m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is running out of connections. Raise --max-connections and the descriptor limit."
      - alert: HotkeyConsoleBehind
        expr: rate(hotkey_feed_dropped_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The console is slow or absent, and its history has gaps. Detection is not affected."
      - alert: HotkeyClientDisconnected
        expr: hotkey_client_workers_connected < hotkey_client_workers
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "An instance of {{ $labels.app }} cannot reach every worker, so it misses hot keys and invalidations."
      # One worker's death makes the counter rise only once, which does not last for 5m.
      - alert: HotkeyClientKeepsReloading
        expr: rate(hotkey_client_gap_drops_total[2m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} of {{ $labels.app }} keeps dropping values, as it may have missed invalidations. Check its connections to the workers."
      # Choose the rate, in uses a second. The alert names the key if the workers have --metrics-top-keys.
      - alert: HotkeyKeyOverRate
        expr: max by (app, key) (hotkey_key_uses_per_second or on (instance, app) hotkey_top_key_uses_per_second) > 10000
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: '{{ or $labels.key "A key" }} of {{ $labels.app }} has {{ printf "%.0f" $value }} uses a second. Run: hotkey top {{ $labels.app }}'
      # A worker knows of deleted rules only until it restarts. It always knows of stored rules
      # that are empty or all broken, and clients that export their metrics know of every loss.
      # A proxy may be run only to count, so its word is taken only if its app had rules in the last day.
      - alert: HotkeyAppWithoutRules
        expr: |
          group by (app) (
            hotkey_clients_without_rules > 0
            or (hotkey_clients{app!="$other"} > 0 and hotkey_rules == 0)
            or (hotkey_client_rules == 0 unless on (instance) hotkey_proxy_connections)
            or (hotkey_client_rules == 0 and on (app) max_over_time(hotkey_client_rules[1d]) > 0)
          )
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.app }} has clients but no rules, so nothing is cached. Run: hotkey rules set {{ $labels.app }} FILE"
      # This is all that a restarted worker can tell of an app whose rules were deleted.
      - alert: HotkeyUnknownAppHasClients
        expr: group(hotkey_clients{app="$other"} > 0 unless on (instance) hotkey_clients_without_rules > 0)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "An app without rules has clients. Its rules are lost or not yet written, or its name is misspelt. Run: hotkey status"
      - alert: HotkeyProxyNotCaching
        expr: hotkey_proxy_servers{state="unfollowed"} > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} of {{ $labels.app }} cannot follow a Redis server, so it caches none of its replies. Its /readyz says why."
      # One restart of Redis makes the counter rise only briefly, which does not last for 3m.
      - alert: HotkeyProxyRefusesClients
        expr: rate(hotkey_proxy_refused_connections_total[2m]) > 0
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} of {{ $labels.app }} keeps refusing connections for {{ $labels.reason }}. Its log says more."
