# A scheduler and workers as pods, through the Dask operator. The data must be on S3.
# See the manifest with: fair-dask cluster kubernetes.yaml
kubernetes:
  name: fair-dask-{uuid}
  namespace: fair-dask          # one of your own, closed to other pods (docs/clusters.md)
  image: registry.example.org/my-lab/fair-dask:0.1.0   # the same fair-dask and Python as here
  worker-command: dask worker --nthreads 4 --memory-limit 16GiB
  resources:
    requests: {cpu: "4", memory: 16Gi}
    limits: {cpu: "4", memory: 16Gi}
  # env:                        # for the scheduler and the workers
  #   AWS_DEFAULT_REGION: eu-west-1
  #   AWS_ACCESS_KEY_ID: {valueFrom: {secretKeyRef: {name: s3, key: id}}}
  #   AWS_SECRET_ACCESS_KEY: {valueFrom: {secretKeyRef: {name: s3, key: key}}}
  idle-timeout: 3600            # seconds after which the operator deletes a cluster whose driver was killed

fair-dask:
  adapt:
    minimum: 1
    maximum: 16
  wait-timeout: 15m
