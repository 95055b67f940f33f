# Example rules for Prometheus, which scrapes /metrics on every node. Each node reports the matinee_cluster_
# series, so those are taken by their maximum.
groups:
  - name: matinee
    rules:
      - alert: MatineeHasNoLeader
        expr: matinee_cluster_has_leader == 0
        for: 1m
        annotations:
          summary: "{{ $labels.instance }} has no leader, and starts only the titles that it holds"
      - alert: MatineeCoordinatorDown
        expr: max by (coordinator) (matinee_cluster_coordinator_up) == 0
        for: 5m
        annotations:
          summary: "The coordinator {{ $labels.coordinator }} is down"
      - alert: MatineeNodeDown
        expr: max by (node) (matinee_cluster_node_up) == 0 unless max by (node) (matinee_cluster_node_edge) == 1
        for: 2m
        annotations:
          summary: "The node {{ $labels.node }} is down"
      - alert: MatineeTitlesAtRisk
        expr: max(matinee_cluster_titles_at_risk) > 0
        for: 30m
        annotations:
          summary: "{{ $value }} titles are short of their copies"
      - alert: MatineeDiskDown
        expr: matinee_disk_up == 0
        for: 1m
        annotations:
          summary: "The disk {{ $labels.disk }} of {{ $labels.instance }} is out of service"
      - alert: MatineeCannotLoseADisk
        expr: matinee_can_lose_disks == 0 and matinee_disks > 1
        for: 1h
        annotations:
          summary: "{{ $labels.instance }} can lose no more disks; matinee doctor says what to do"
      - alert: MatineeCannotLoseANode
        expr: max(matinee_cluster_copies) > 1 and max(matinee_cluster_can_lose_nodes) == 0
        for: 1h
        annotations:
          summary: "The cluster can lose no more nodes, since some title is left on one"
      - alert: MatineeReplicasStranded
        expr: matinee_stranded_replicas > 0
        for: 10m
        annotations:
          summary: "{{ $labels.instance }} has {{ $value }} replicas that wait for a disk or for blocks from another node"
      - alert: MatineeTitleDamaged
        expr: matinee_damaged_replicas > 0
        for: 10m
        annotations:
          summary: "{{ $labels.instance }} has a title that nothing can repair; matinee status names it"
      - alert: MatineeRefusesViewers
        expr: sum(rate(matinee_admissions_total{result="refused"}[15m])) / sum(rate(matinee_admissions_total[15m])) > 0.05
        for: 15m
        annotations:
          summary: "Over 5% of viewers are refused; matinee events says what is full"
      - alert: MatineeViewersStall
        expr: rate(matinee_stalls_total[5m]) > 0.1
        for: 5m
        annotations:
          summary: "Viewers at {{ $labels.instance }} keep waiting for bytes"
