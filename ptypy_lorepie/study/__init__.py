"""The paper's down-sampling study and ablations, on any scan."""
