# Instances by backlog, and by devices so that there is room before a backlog forms.
# Set the address of a Prometheus that scrapes them.
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata: {name: streamer}
spec:
  scaleTargetRef: {name: streamer}
  minReplicaCount: 3
  maxReplicaCount: 32 # more than the partitions would be idle
  advanced:
    horizontalPodAutoscalerConfig:
      behavior:
        # A takeover's replay is a backlog too, and a new instance must first compile its kernels.
        scaleUp: {stabilizationWindowSeconds: 120, policies: [{type: Percent, value: 50, periodSeconds: 180}]}
        scaleDown: {stabilizationWindowSeconds: 900, policies: [{type: Pods, value: 1, periodSeconds: 300}]}
  triggers:
    # The median instance, since no number of them speeds up one gateway's upload.
    - type: prometheus
      metricType: Value
      metadata:
        serverAddress: &prometheus http://prometheus:9090
        query: quantile(0.5, min_over_time(ecg_backlog_seconds[1m]))
        threshold: "5"
    - type: prometheus
      metricType: AverageValue
      metadata:
        serverAddress: *prometheus
        query: sum(ecg_devices_active)
        threshold: "600"
