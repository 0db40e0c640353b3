"""Speed and memory, side by side with plain scripts. Run with `make bench`; the method is in docs/performance.md."""
