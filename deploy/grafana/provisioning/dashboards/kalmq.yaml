apiVersion: 1
providers:
  - name: kalmq
    type: file
    options:
      path: /etc/grafana/dashboards
