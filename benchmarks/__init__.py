"""Speed and memory beside the peers: `make bench` and `make bench-long`, on an idle machine."""
