# The demo, on four workers:  docker compose up --build --scale worker=4 --exit-code-from demo
# Your own maps:  deploy/compose-run MAPS OUT map.fits --fwhm 7.22arcmin
# Whoever reaches the scheduler can run code on the workers, and any user of a Linux host can reach
# a container's address. So all containers share the scheduler's network, and talk on its loopback.
x-service: &service
  build: {context: ., dockerfile: deploy/Dockerfile}
  init: true
  volumes: ["data:/data"]

services:
  scheduler:
    <<: *service
    command: [dask, scheduler, --host, 127.0.0.1, --port, "8786", --dashboard-address, "127.0.0.1:8787"]
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8787/health')"]
      interval: 5s
      retries: 12

  worker:
    <<: *service
    network_mode: service:scheduler
    command: [dask, worker, "tcp://127.0.0.1:8786", --host, 127.0.0.1, --nthreads, "1",
              --dashboard-address, "127.0.0.1:0", --memory-limit, "${PSNAKES_MEMORY:-2g}"]
    mem_limit: ${PSNAKES_MEMORY:-2g}
    depends_on:
      scheduler: {condition: service_healthy}
    restart: on-failure
    healthcheck:
      test: [CMD, python, -c, "import json, urllib.request as r;
             assert json.load(r.urlopen('http://127.0.0.1:8787/json/counts.json'))['workers']"]
      interval: 10s
      retries: 6

  demo:
    <<: *service
    network_mode: service:scheduler
    command: [psnakes, demo, --out, /data/demo, --cluster, "tcp://127.0.0.1:8786"]
    depends_on:
      worker: {condition: service_healthy}

volumes:
  data: {}
