"""Speed measurements. Run them with `make benchmarks`, on an otherwise idle machine."""
