"""Time and memory; see docs/performance.md."""
