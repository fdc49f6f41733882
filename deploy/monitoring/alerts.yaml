# For workers scraped under the job name hotkey-worker, and apps that use package clientprom.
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
