# docker compose up --build, then http://127.0.0.1:8000
services:
  tiltmc:
    build: &build
      context: .
      dockerfile: docker/Dockerfile
      args:
        EXTRAS: ${TILTMC_DASK_SCHEDULER:+[cluster]}
    ports:
      # Set TILTMC_API_KEYS before you publish this beyond loopback.
      - "127.0.0.1:8000:8000"
    environment:
      TILTMC_REDIS_URL: redis://redis:6379/0
      TILTMC_API_KEYS: ${TILTMC_API_KEYS:-}
      TILTMC_CORS_ORIGINS: ${TILTMC_CORS_ORIGINS:-}
      TILTMC_DASK_SCHEDULER: ${TILTMC_DASK_SCHEDULER:-}
    volumes:
      - kernels:/var/cache/tiltmc
    tmpfs:
      - /tmp
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    # Long enough for a request at the limit of TILTMC_MAX_MS to finish.
    stop_grace_period: 330s
    restart: unless-stopped
    depends_on: [redis]

  redis:
    image: redis:8-alpine
    # tiltmc keeps its plans within TILTMC_CACHE_BYTES itself. Nothing else may be evicted: the rest is jobs.
    command: [redis-server, --maxmemory, 512mb, --maxmemory-policy, noeviction, --appendonly, "yes", --save, ""]
    mem_limit: 1g
    user: redis
    volumes:
      - redis:/data
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    healthcheck:
      test: [CMD, redis-cli, ping]
      interval: 10s
    restart: unless-stopped

  # TILTMC_DASK_SCHEDULER=tcp://scheduler:8786 docker compose --profile cluster up --build --scale worker=4
  # Whoever reaches a scheduler without TLS can run code on the cluster, so its port is not published.
  scheduler: &dask
    profiles: [cluster]
    build:
      <<: *build
      args:
        EXTRAS: "[cluster]"
    command: [dask, scheduler, --no-dashboard, --dashboard-address, "127.0.0.1:8787"]
    healthcheck:
      disable: true
    volumes:
      - kernels:/var/cache/tiltmc
    tmpfs:
      - /tmp
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    restart: unless-stopped

  worker:
    <<: *dask
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "1", --no-dashboard]
    depends_on: [scheduler]

volumes:
  kernels:
  redis:
