"""From a file's frames to the solver's: layout, bad pixels and frames, centring, binning."""
