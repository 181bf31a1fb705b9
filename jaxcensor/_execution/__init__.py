"""Where and how work runs: chunks, threads, devices and stored kernels. It holds no statistics."""
