"""Many runs at once: sweeps and stochastic runs, on threads or on an executor."""
