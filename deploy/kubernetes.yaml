# Set the image and STREAMCI_BROKER, then: kubectl apply -f deploy/kubernetes.yaml
apiVersion: v1
kind: Service
metadata: {name: streamci}
spec:
  clusterIP: None
  publishNotReadyAddresses: true # a worker that still recovers one partition serves its others
  selector: {app: streamci}
  ports: [{name: http, port: 6066}]
---
apiVersion: v1
kind: ConfigMap
metadata: {name: streamci}
data:
  models.toml: |
    [[model]]
    name = "default"
    loss = "linear"
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: streamci}
spec:
  serviceName: streamci
  replicas: 2
  podManagementPolicy: Parallel
  selector: {matchLabels: {app: streamci}}
  template:
    metadata: {labels: {app: streamci}}
    spec:
      enableServiceLinks: false # they would set STREAMCI_* variables, which the worker refuses
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 30
      securityContext: {runAsNonRoot: true, fsGroup: 10001, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: worker
          image: streamci:1.2.0
          env:
            - {name: POD, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
            - {name: NAMESPACE, valueFrom: {fieldRef: {fieldPath: metadata.namespace}}}
            - {name: STREAMCI_BROKER, value: "kafka:9092"}
            - {name: STREAMCI_CONFIG, value: /etc/streamci/models.toml}
            - {name: STREAMCI_HOST, value: 0.0.0.0}
            - {name: STREAMCI_ADVERTISED_URL, value: "http://$(POD).streamci.$(NAMESPACE).svc:6066"}
          ports: [{name: http, containerPort: 6066}]
          startupProbe: {httpGet: {path: /healthz, port: http}, periodSeconds: 2, failureThreshold: 60}
          livenessProbe: {httpGet: {path: /healthz, port: http}, timeoutSeconds: 10, failureThreshold: 6}
          readinessProbe: {httpGet: {path: /readyz, port: http}, timeoutSeconds: 10}
          resources: {requests: {cpu: 1, memory: 1Gi}, limits: {memory: 2Gi}}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts: [{name: data, mountPath: /data}, {name: config, mountPath: /etc/streamci}]
      volumes: [{name: config, configMap: {name: streamci}}]
  volumeClaimTemplates:
    - metadata: {name: data}
      spec: {accessModes: [ReadWriteOnce], resources: {requests: {storage: 10Gi}}}
