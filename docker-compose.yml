# The demo, on four workers:  docker compose up --build --scale worker=4 --exit-code-from demo
# Your own maps:  deploy/compose-run MAPS OUT map.fits --fwhm 7.22arcmin
# Whoever reaches the scheduler can run code on the workers, so its ports stay on 127.0.0.1.
x-service: &service
  build: {context: ., dockerfile: deploy/Dockerfile}
  init: true
  volumes: ["data:/data"]

services:
  scheduler:
    <<: *service
    command: [dask, scheduler, --host, scheduler, --port, "8786", --dashboard-address, "scheduler:8787"]
    ports: ["127.0.0.1:8786:8786", "127.0.0.1:8787:8787"]
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://scheduler:8787/health')"]
      interval: 5s
      retries: 12

  worker:
    <<: *service
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "1", --dashboard-address, "127.0.0.1:8790",
              --memory-limit, "${PSNAKES_MEMORY:-2g}"]
    mem_limit: ${PSNAKES_MEMORY:-2g}
    depends_on:
      scheduler: {condition: service_healthy}
    restart: on-failure
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8790/health')"]
      interval: 10s
      retries: 6

  demo:
    <<: *service
    command: [psnakes, demo, --out, /data/demo, --cluster, "tcp://scheduler:8786"]
    depends_on:
      worker: {condition: service_healthy}

volumes:
  data: {}
