"""The experiments of `streamci study`: the paper's, calibration on real tables, and the sweeps."""
