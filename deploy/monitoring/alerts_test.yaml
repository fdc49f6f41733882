# Run these with "promtool test rules alerts_test.yaml". Each series has a value a minute.
# A case has series that must fire the alert next to some that must not, and looks just before it is due too.
rule_files:
  - alerts.yaml

tests:
  - name: a worker is down
    interval: 1m
    input_series:
      - {series: 'up{instance="w1", job="hotkey-worker"}', values: 0x20}
      - {series: 'up{instance="w2", job="hotkey-worker"}', values: 1x20}
      - {series: 'up{instance="web1", job="shop"}', values: 0x20}
    alert_rule_test:
      - {alertname: HotkeyWorkerDown, eval_time: 0m, exp_alerts: []}
      - alertname: HotkeyWorkerDown
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: critical, instance: w1, job: hotkey-worker}
            exp_annotations:
              summary: "w1 cannot be scraped. If it is down, its keys have moved to the other workers."

  - name: the last ready worker stops being ready
    interval: 1m
    input_series:
      - {series: 'hotkey_ready{instance="w1"}', values: 0x20}
      - {series: 'hotkey_ready{instance="w2"}', values: 1x4 0x15}
    alert_rule_test:
      - {alertname: HotkeyNoWorkerReady, eval_time: 4m, exp_alerts: []}
      - {alertname: HotkeyNoWorkerReady, eval_time: 5m, exp_alerts: []}
      - alertname: HotkeyNoWorkerReady
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: "No worker is ready, so no key can turn hot."

  - name: a worker and a client lose etcd
    interval: 1m
    input_series:
      - {series: 'hotkey_etcd_stale_seconds{instance="w1"}', values: 0+60x20}
      - {series: 'hotkey_etcd_stale_seconds{instance="w2"}', values: 0x20}
      - {series: 'hotkey_client_etcd_stale_seconds{instance="web1", app="shop"}', values: 0+60x20}
    alert_rule_test:
      - {alertname: HotkeyEtcdStale, eval_time: 1m, exp_alerts: []}
      - alertname: HotkeyEtcdStale
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, instance: w1}
            exp_annotations:
              summary: "w1 goes on with the rules that it last read. Check etcd, and the way to it."
          - exp_labels: {severity: warning, instance: web1, app: shop}
            exp_annotations:
              summary: "web1 goes on with the rules that it last read. Check etcd, and the way to it."

  - name: a worker is not listed
    interval: 1m
    input_series:
      - {series: 'hotkey_registered{instance="w1"}', values: 0x20}
      - {series: 'hotkey_registered{instance="w2"}', values: 1x20}
    alert_rule_test:
      - {alertname: HotkeyWorkerUnlisted, eval_time: 1m, exp_alerts: []}
      - alertname: HotkeyWorkerUnlisted
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, instance: w1}
            exp_annotations:
              summary: "w1 cannot register in etcd, so new clients do not find it."

  - name: stored rules have faults
    interval: 1m
    input_series:
      - {series: 'hotkey_rule_faults{instance="w1", app="shop"}', values: 1x20}
      - {series: 'hotkey_rule_faults{instance="w1", app="blog"}', values: 0x20}
    alert_rule_test:
      - {alertname: HotkeyBrokenRules, eval_time: 0m, exp_alerts: []}
      - alertname: HotkeyBrokenRules
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: warning, instance: w1, app: shop}
            exp_annotations:
              summary: "The stored rules of shop have faults. A restarted process has no last good rules, so fix them soon."

  - name: counter memory is nearly full
    interval: 1m
    input_series:
      - {series: 'hotkey_counter_memory_bytes{instance="w1"}', values: 81x20}
      - {series: 'hotkey_counter_memory_limit_bytes{instance="w1"}', values: 100x20}
      - {series: 'hotkey_counter_memory_bytes{instance="w2"}', values: 80x20}
      - {series: 'hotkey_counter_memory_limit_bytes{instance="w2"}', values: 100x20}
    alert_rule_test:
      - {alertname: HotkeyCounterMemoryHigh, eval_time: 9m, exp_alerts: []}
      - alertname: HotkeyCounterMemoryHigh
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, instance: w1}
            exp_annotations:
              summary: "w1 will soon evict keys. Raise --max-memory or add workers."

  - name: keys keep being evicted
    interval: 1m
    input_series:
      - {series: 'hotkey_evictions_total{instance="w1", app="shop"}', values: 0+1x20}
      - {series: 'hotkey_evictions_total{instance="w1", app="blog"}', values: 7x20}
    alert_rule_test:
      - {alertname: HotkeyKeysEvicted, eval_time: 5m, exp_alerts: []}
      - alertname: HotkeyKeysEvicted
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, instance: w1, app: shop}
            exp_annotations:
              summary: "Keys of shop are evicted for lack of memory, so some near their threshold may be missed."

  - name: pushes are dropped, or not remembered
    interval: 1m
    input_series:
      - {series: 'hotkey_pushes_dropped_total{instance="w1", app="shop"}', values: 0+1x20}
      - {series: 'hotkey_pushes_unremembered_total{instance="w1", app="shop"}', values: 0x20}
      - {series: 'hotkey_pushes_dropped_total{instance="w2", app="shop"}', values: 0x20}
      - {series: 'hotkey_pushes_unremembered_total{instance="w2", app="shop"}', values: 0+1x20}
      - {series: 'hotkey_pushes_dropped_total{instance="w1", app="blog"}', values: 7x20}
      - {series: 'hotkey_pushes_unremembered_total{instance="w1", app="blog"}', values: 7x20}
    alert_rule_test:
      - {alertname: HotkeyPushesLost, eval_time: 2m, exp_alerts: []}
      - alertname: HotkeyPushesLost
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, instance: w1, app: shop}
            exp_annotations:
              summary: "shop has more hot keys than can be pushed or remembered. Raise its thresholds, or --max-hot-memory."
          - exp_labels: {severity: warning, instance: w2, app: shop}
            exp_annotations:
              summary: "shop has more hot keys than can be pushed or remembered. Raise its thresholds, or --max-hot-memory."

  - name: reports keep coming late
    interval: 1m
    input_series:
      - {series: 'hotkey_reports_total{instance="w1", app="shop", outcome="late"}', values: 0+1x20}
      - {series: 'hotkey_reports_total{instance="w1", app="shop", outcome="counted"}', values: 0+1x20}
      - {series: 'hotkey_reports_total{instance="w2", app="shop", outcome="late"}', values: 7x20}
    alert_rule_test:
      - {alertname: HotkeyReportsLate, eval_time: 5m, exp_alerts: []}
      - alertname: HotkeyReportsLate
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, instance: w1, app: shop, outcome: late}
            exp_annotations:
              summary: "Reports reach w1 over 5 s late. It or the network is overloaded."

  - name: clients keep being cut off
    interval: 1m
    input_series:
      - {series: 'hotkey_disconnects_total{instance="w1", reason="bad_token"}', values: 0+1x20}
      - {series: 'hotkey_disconnects_total{instance="w1", reason="peer_closed"}', values: 0+1x20}
      - {series: 'hotkey_disconnects_total{instance="w1", reason="shutdown"}', values: 0+1x20}
    alert_rule_test:
      - {alertname: HotkeyClientsCutOff, eval_time: 10m, exp_alerts: []}
      - alertname: HotkeyClientsCutOff
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, instance: w1, reason: bad_token}
            exp_annotations:
              summary: "w1 keeps closing connections for bad_token. Its log names the peers and the fix."

  - name: connections or descriptors run out
    interval: 1m
    input_series:
      - {series: 'hotkey_connections{instance="w1"}', values: 0 81x20}
      - {series: 'hotkey_connections_limit{instance="w1"}', values: 100x20}
      - {series: 'hotkey_accept_errors_total{instance="w2"}', values: 0+1x20}
      - {series: 'hotkey_connections{instance="w3"}', values: 80x20}
      - {series: 'hotkey_connections_limit{instance="w3"}', values: 100x20}
      - {series: 'hotkey_accept_errors_total{instance="w3"}', values: 7x20}
    alert_rule_test:
      - {alertname: HotkeyConnectionsHigh, eval_time: 5m, exp_alerts: []}
      - alertname: HotkeyConnectionsHigh
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, instance: w1}
            exp_annotations:
              summary: "w1 is running out of connections. Raise --max-connections and the descriptor limit."
          - exp_labels: {severity: warning, instance: w2}
            exp_annotations:
              summary: "w2 is running out of connections. Raise --max-connections and the descriptor limit."

  - name: the console keeps missing hot keys
    interval: 1m
    input_series:
      - {series: 'hotkey_feed_dropped_total{instance="w1"}', values: 0+1x20}
      - {series: 'hotkey_feed_dropped_total{instance="w2"}', values: 7x20}
    alert_rule_test:
      - {alertname: HotkeyConsoleBehind, eval_time: 10m, exp_alerts: []}
      - alertname: HotkeyConsoleBehind
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, instance: w1}
            exp_annotations:
              summary: "The console is slow or absent, and its history has gaps. Detection is not affected."

  - name: a client cannot reach a worker
    interval: 1m
    input_series:
      - {series: 'hotkey_client_workers_connected{instance="web1", app="shop"}', values: 2x20}
      - {series: 'hotkey_client_workers{instance="web1", app="shop"}', values: 3x20}
      - {series: 'hotkey_client_workers_connected{instance="web2", app="shop"}', values: 3x20}
      - {series: 'hotkey_client_workers{instance="web2", app="shop"}', values: 3x20}
    alert_rule_test:
      - {alertname: HotkeyClientDisconnected, eval_time: 1m, exp_alerts: []}
      - alertname: HotkeyClientDisconnected
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, instance: web1, app: shop}
            exp_annotations:
              summary: "An instance of shop cannot reach every worker, so it misses hot keys and invalidations."

  - name: one client keeps dropping values, and another does so once
    interval: 1m
    input_series:
      - {series: 'hotkey_client_gap_drops_total{instance="web1", app="shop"}', values: 0+100x20}
      - {series: 'hotkey_client_gap_drops_total{instance="web2", app="shop"}', values: 0 5000x20}
    alert_rule_test:
      - {alertname: HotkeyClientKeepsReloading, eval_time: 5m, exp_alerts: []}
      - alertname: HotkeyClientKeepsReloading
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, instance: web1, app: shop}
            exp_annotations:
              summary: "web1 of shop keeps dropping values, as it may have missed invalidations. Check its connections to the workers."

  - name: a key is over the rate, while another app's keys only add up to it
    interval: 1m
    input_series:
      - {series: 'hotkey_top_key_uses_per_second{instance="w1", app="shop"}', values: 12000x20}
      - {series: 'hotkey_top_key_uses_per_second{instance="w2", app="shop"}', values: 11000x20}
      - {series: 'hotkey_top_key_uses_per_second{instance="w1", app="blog"}', values: 10000x20}
      - {series: 'hotkey_top_key_uses_per_second{instance="w2", app="blog"}', values: 10000x20}
    alert_rule_test:
      - {alertname: HotkeyKeyOverRate, eval_time: 0m, exp_alerts: []}
      - alertname: HotkeyKeyOverRate
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: warning, app: shop}
            exp_annotations:
              summary: "A key of shop has 12000 uses a second. Run: hotkey top shop"

  - name: a key over the rate is named where the worker names it
    interval: 1m
    input_series:
      - {series: 'hotkey_top_key_uses_per_second{instance="w1", app="shop"}', values: 12000x20}
      - {series: 'hotkey_key_uses_per_second{instance="w1", app="shop", key="sku__42"}', values: 12000x20}
      - {series: 'hotkey_key_uses_per_second{instance="w1", app="shop", key="sku__7"}', values: 500x20}
      - {series: 'hotkey_top_key_uses_per_second{instance="w1", app="blog"}', values: 15000x20}
    alert_rule_test:
      - {alertname: HotkeyKeyOverRate, eval_time: 0m, exp_alerts: []}
      - alertname: HotkeyKeyOverRate
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: warning, app: shop, key: sku__42}
            exp_annotations:
              summary: "sku__42 of shop has 12000 uses a second. Run: hotkey top shop"
          - exp_labels: {severity: warning, app: blog}
            exp_annotations:
              summary: "A key of blog has 15000 uses a second. Run: hotkey top blog"

  - name: workers see that an app with clients has lost its rules
    interval: 1m
    input_series:
      - {series: 'hotkey_clients_without_rules{instance="w1", app="shop"}', values: 3x20}
      - {series: 'hotkey_clients_without_rules{instance="w2", app="shop"}', values: 3x20}
      - {series: 'hotkey_clients_without_rules{instance="w1", app="blog"}', values: 0x20}
    alert_rule_test:
      - {alertname: HotkeyAppWithoutRules, eval_time: 1m, exp_alerts: []}
      - alertname: HotkeyAppWithoutRules
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, app: shop}
            exp_annotations:
              summary: "shop has clients but no rules, so nothing is cached. Run: hotkey rules set shop FILE"

  - name: only its clients see that an app has lost its rules
    interval: 1m
    input_series:
      - {series: 'hotkey_client_rules{instance="web1", app="shop"}', values: 2 0x20}
      - {series: 'hotkey_client_rules{instance="web2", app="shop"}', values: 2 0x20}
      - {series: 'hotkey_client_rules{instance="web3", app="blog"}', values: 2x20}
    alert_rule_test:
      - {alertname: HotkeyAppWithoutRules, eval_time: 2m, exp_alerts: []}
      - alertname: HotkeyAppWithoutRules
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, app: shop}
            exp_annotations:
              summary: "shop has clients but no rules, so nothing is cached. Run: hotkey rules set shop FILE"

  - name: a proxy may only count, but must not lose its rules
    interval: 1m
    input_series:
      - {series: 'hotkey_client_rules{instance="p1", app="blog"}', values: 0x20}
      - {series: 'hotkey_proxy_connections{instance="p1", app="blog"}', values: 5x20}
      - {series: 'hotkey_client_rules{instance="p2", app="shop"}', values: 2x4 stale}
      - {series: 'hotkey_proxy_connections{instance="p2", app="shop"}', values: 5x4 stale}
      - {series: 'hotkey_client_rules{instance="p3", app="shop"}', values: _x5 0x15}
      - {series: 'hotkey_proxy_connections{instance="p3", app="shop"}', values: _x5 5x15}
    alert_rule_test:
      - {alertname: HotkeyAppWithoutRules, eval_time: 4m, exp_alerts: []}
      - alertname: HotkeyAppWithoutRules
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical, app: shop}
            exp_annotations:
              summary: "shop has clients but no rules, so nothing is cached. Run: hotkey rules set shop FILE"

  - name: a restarted worker finds the stored rules of an app empty
    interval: 1m
    input_series:
      - {series: 'hotkey_clients{instance="w1", app="shop"}', values: 3x20}
      - {series: 'hotkey_rules{instance="w1", app="shop"}', values: 0x20}
      - {series: 'hotkey_clients{instance="w1", app="blog"}', values: 3x20}
      - {series: 'hotkey_rules{instance="w1", app="blog"}', values: 1x20}
      - {series: 'hotkey_clients{instance="w1", app="retired"}', values: 0x20}
      - {series: 'hotkey_rules{instance="w1", app="retired"}', values: 0x20}
      - {series: 'hotkey_clients{instance="w1", app="$other"}', values: 3x20}
      - {series: 'hotkey_rules{instance="w1", app="$other"}', values: 0x20}
    alert_rule_test:
      - {alertname: HotkeyAppWithoutRules, eval_time: 1m, exp_alerts: []}
      - alertname: HotkeyAppWithoutRules
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, app: shop}
            exp_annotations:
              summary: "shop has clients but no rules, so nothing is cached. Run: hotkey rules set shop FILE"

  - name: restarted workers have clients of an app without rules
    interval: 1m
    input_series:
      - {series: 'hotkey_clients{instance="w1", app="$other"}', values: 3x20}
      - {series: 'hotkey_clients{instance="w2", app="$other"}', values: 3x20}
    alert_rule_test:
      - {alertname: HotkeyUnknownAppHasClients, eval_time: 9m, exp_alerts: []}
      - alertname: HotkeyUnknownAppHasClients
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "An app without rules has clients. Its rules are lost or not yet written, or its name is misspelt. Run: hotkey status"

  - name: no app is unknown if the worker can name it
    interval: 1m
    input_series:
      - {series: 'hotkey_clients{instance="w1", app="$other"}', values: 3x20}
      - {series: 'hotkey_clients_without_rules{instance="w1", app="shop"}', values: 3x20}
      - {series: 'hotkey_clients{instance="w2", app="$other"}', values: 0x20}
      - {series: 'hotkey_clients{instance="w2", app="blog"}', values: 3x20}
    alert_rule_test:
      - {alertname: HotkeyUnknownAppHasClients, eval_time: 15m, exp_alerts: []}

  - name: a proxy cannot follow Redis
    interval: 1m
    input_series:
      - {series: 'hotkey_proxy_servers{instance="p1", app="shop", state="unfollowed"}', values: 1x20}
      - {series: 'hotkey_proxy_servers{instance="p2", app="shop", state="unfollowed"}', values: 1 0x20}
      - {series: 'hotkey_proxy_servers{instance="p2", app="shop", state="tracked"}', values: 0 1x20}
      - {series: 'hotkey_proxy_servers{instance="p3", app="shop", state="untracked"}', values: 1x20}
    alert_rule_test:
      - {alertname: HotkeyProxyNotCaching, eval_time: 1m, exp_alerts: []}
      - alertname: HotkeyProxyNotCaching
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, instance: p1, app: shop, state: unfollowed}
            exp_annotations:
              summary: "p1 of shop cannot follow a Redis server, so it caches none of its replies. Its /readyz says why."

  - name: a proxy keeps refusing clients, and another did so once
    interval: 1m
    input_series:
      - {series: 'hotkey_proxy_refused_connections_total{instance="p1", app="shop", reason="max_connections"}', values: 0+5x20}
      - {series: 'hotkey_proxy_refused_connections_total{instance="p2", app="shop", reason="redis_unreachable"}', values: 0 50x20}
    alert_rule_test:
      - {alertname: HotkeyProxyRefusesClients, eval_time: 3m, exp_alerts: []}
      - alertname: HotkeyProxyRefusesClients
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: critical, instance: p1, app: shop, reason: max_connections}
            exp_annotations:
              summary: "p1 of shop keeps refusing connections for max_connections. Its log says more."
