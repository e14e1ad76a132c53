rule_files: [/etc/prometheus/alerts.yml]
scrape_configs:
  - job_name: phasornet
    scrape_interval: 5s
    authorization:
      credentials_file: /run/secrets/token
    static_configs:
      - targets: ["pdc:8080"]
