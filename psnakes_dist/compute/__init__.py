"""Where a graph runs: this machine, a scheduler, a queue or Ray."""
