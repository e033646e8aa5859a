"""Studies: scenario files, resumable sweeps and saved results."""
