"""Many scans from one microscope, from a folder to micrographs for averaging."""
