"""Studies: scenario files, resumable sweeps, saved results and the paper's experiments."""
