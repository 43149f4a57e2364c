# Laid over docker-compose.yml by deploy/compose-run. Both folders keep their paths from the host,
# so the run can be resumed, measured and injected into there too.
x-users: &users
  user: "${PSNAKES_USER:?}"
  environment: {HOME: /tmp, USER: psnakes}
  working_dir: /tmp
  volumes:
    - {type: bind, source: "${PSNAKES_MAPS:?}", target: "${PSNAKES_MAPS:?}", read_only: true}
    - {type: bind, source: "${PSNAKES_OUT:?}", target: "${PSNAKES_OUT:?}"}

services:
  scheduler:
    <<: *users

  worker:
    <<: *users

  survey:
    <<: *users
    build: {context: ., dockerfile: deploy/Dockerfile}
    init: true
    network_mode: service:scheduler
    working_dir: "${PSNAKES_MAPS:?}"
    entrypoint: [psnakes, run, --cluster, "tcp://127.0.0.1:8786", --out, "${PSNAKES_OUT:?}"]
