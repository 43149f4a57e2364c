# Shows the demo's dashboard at http://127.0.0.1:8787. Compose reads this file unless it is given
# others, as it is by deploy/compose-run, which so publishes nothing.
services:
  scheduler:
    command: [dask, scheduler, --host, 127.0.0.1, --port, "8786", --dashboard-address, "0.0.0.0:8787"]
    ports: ["127.0.0.1:8787:8787"]
