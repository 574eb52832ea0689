apiVersion: 1
providers:
  - {name: streamci, type: file, options: {path: /etc/grafana/provisioning/dashboards}}
