# Scrapes a hub and its gateways, and loads Sheaf's alerts.
#
# A node answers on its `admin` address, which is 127.0.0.1:9742 unless you change it. The port
# has no authentication, so give it an address on a management network.

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: sheaf
    scrape_interval: 15s
    static_configs:
      - targets: ["127.0.0.1:9742"]

  # Scraping a gateway across its metered link costs bytes, so do it rarely. The alerts work with
  # intervals of up to two minutes.
  # - job_name: sheaf-gateways
  #   scrape_interval: 2m
  #   static_configs:
  #     - targets: ["10.0.1.1:9742", "10.0.2.1:9742"]
