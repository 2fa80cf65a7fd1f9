from preparation.conftest import clean, prepared, scan  # noqa: F401
