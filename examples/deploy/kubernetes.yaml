apiVersion: apps/v1
kind: Deployment
metadata:
  name: app
spec:
  replicas: 2
  strategy:
    rollingUpdate:
      maxUnavailable: 0
  selector:
    matchLabels:
      app: app
  template:
    metadata:
      labels:
        app: app
    spec:
      # STOP_DELAY and GRACE, and 5 s for the master's hooks.
      terminationGracePeriodSeconds: 30
      containers:
        - name: app
          image: thronged-example
          imagePullPolicy: IfNotPresent
          env:
            # Requests keep arriving after SIGTERM, until every proxy has dropped the endpoint.
            - name: STOP_DELAY
              value: 5s
            - name: GRACE
              value: 20s
          ports:
            - name: http
              containerPort: 8080
            - name: health
              containerPort: 9000
          resources:
            # The CPU limit sets the number of workers.
            limits:
              cpu: "2"
              # Past this, every process of the container is killed. recycle({ memory: 'auto' }) shares it among the workers.
              memory: 1Gi
          readinessProbe:
            httpGet:
              path: /ready
              port: health
            periodSeconds: 2
          livenessProbe:
            httpGet:
              path: /live
              port: health
            periodSeconds: 10
---
apiVersion: v1
kind: Service
metadata:
  name: app
spec:
  selector:
    app: app
  ports:
    - port: 80
      targetPort: http
