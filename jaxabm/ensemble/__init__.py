"""Many chains: devices, compiled chunks, warm-up, diagnostics and checkpoints. Kernels are black boxes here."""
