"""Speed and memory, beside the peers. Run `make bench`, with nothing else running."""
