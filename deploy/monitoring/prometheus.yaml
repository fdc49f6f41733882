# Scrapes the workers, your apps and their proxies, and loads the alerts. Replace the targets with your own.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yaml

scrape_configs:
  # The alerts select the workers by this job name. List every worker's --http address.
  - job_name: hotkey-worker
    static_configs:
      - targets: ["worker-1:9111", "worker-2:9111", "worker-3:9111"]

  # Instances that export the client's metrics with package clientprom. This job may have any name.
  - job_name: shop
    static_configs:
      - targets: ["shop:8080"]

  # Each proxy's --http address. This job may have any name too.
  - job_name: hotkey-proxy
    static_configs:
      - targets: ["proxy:9112"]
