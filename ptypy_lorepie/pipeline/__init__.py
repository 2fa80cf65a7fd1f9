"""The host that needs no Ptypy: from a prepared experiment to a result on disk."""
