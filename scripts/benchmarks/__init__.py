"""The benchmarks behind the figures in docs/. Run them with scripts/benchmark."""
