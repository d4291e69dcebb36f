"""Speed and memory, each case beside a peer in one run. `make bench` runs them all."""
