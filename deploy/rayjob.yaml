# One job on a cluster of its own, which grows from no workers:  kubectl create -f deploy/rayjob.yaml
# It needs the KubeRay operator, the two images, and a ReadWriteMany claim named distmark-data
# that holds job.toml and the panel. Each `create` makes a new RayJob, so after a failure the same
# command resumes the job. (KubeRay never runs a finished RayJob again.)
apiVersion: ray.io/v1
kind: RayJob
metadata:
  generateName: distmark-
spec:
  entrypoint: distmark run /data/job.toml --out /data/results --address auto
  shutdownAfterJobFinishes: true
  backoffLimit: 2  # A lost head gets a new cluster, which computes only what is missing.
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions:
      mode: token
    # KubeRay starts a job only once every replica runs. With none at first, a GPU pod that stays
    # pending holds nothing up.
    enableInTreeAutoscaling: true
    autoscalerOptions:
      version: v2
      idleTimeoutSeconds: 120
      env: &quiet
        - {name: RAY_USAGE_STATS_ENABLED, value: "0"}
        - {name: RAY_USAGE_STATS_REPORT_URL, value: "disabled://"}
        - {name: RAY_ENABLE_UV_RUN_RUNTIME_ENV, value: "0"}
        # The image keeps ray_bootstrap_config.yaml there, which stops metadata requests.
        - {name: HOME, value: /home/distmark}
    headGroupSpec:
      rayStartParams:
        num-cpus: "0"  # The head runs the driver and no tasks.
      template:
        spec:
          securityContext: &user
            runAsNonRoot: true
            runAsUser: 1000
            fsGroup: 1000
          containers:
            - name: head
              image: distmark:cpu
              env: *quiet
              resources:
                limits: {cpu: "2", memory: 8Gi}
              volumeMounts: &mounts
                - {name: data, mountPath: /data}
          volumes: &volumes
            - name: data
              persistentVolumeClaim: {claimName: distmark-data}
    workerGroupSpecs:
      - groupName: cpu
        replicas: 0
        minReplicas: 0
        maxReplicas: 16
        rayStartParams: {}
        template:
          spec:
            securityContext: *user
            containers:
              - name: worker
                image: distmark:cpu
                env: *quiet
                resources:
                  limits: {cpu: "8", memory: 32Gi}
                volumeMounts: *mounts
            volumes: *volumes
      - groupName: gpu
        replicas: 0
        minReplicas: 0
        maxReplicas: 4
        rayStartParams: {}
        template:
          spec:
            securityContext: *user
            tolerations:
              - {key: nvidia.com/gpu, operator: Exists, effect: NoSchedule}
            containers:
              - name: worker
                image: distmark:cuda
                env: *quiet
                resources:
                  limits: {cpu: "8", memory: 32Gi, nvidia.com/gpu: "1"}
                volumeMounts: *mounts
            volumes: *volumes
