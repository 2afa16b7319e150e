global:
  scrape_interval: 15s
  evaluation_interval: 15s
rule_files: [alerts.yml]
scrape_configs:
  - job_name: seedstream
    dns_sd_configs:
      - {names: [members], type: A, port: 9464}
