from importlib import import_module

import pytest


@pytest.fixture
def xray(ptypy):
    return import_module("xray")
